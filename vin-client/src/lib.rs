//! Pay a VIN node, generate and verify: the library and the `vin` command.
