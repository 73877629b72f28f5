//! The embedded flan-t5 model of a VIN node.
