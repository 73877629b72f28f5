// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

/// A test double of ERC-8004's identity registry, which no package ships. Never deploy it.
/// It has no approvals and cannot set an agent's wallet. Without constructor state, it can be placed at any address.
contract IdentityRegistry {
    struct Entry { string key; bytes value; }

    event Transfer(address indexed from, address indexed to, uint256 indexed id);
    event MetadataUpdate(uint256 id);
    event Registered(uint256 indexed id, string uri, address indexed owner);
    event URIUpdated(uint256 indexed id, string uri, address indexed by);
    event MetadataSet(uint256 indexed id, string indexed indexedKey, string key, bytes value);
    error ERC721NonexistentToken(uint256 id);

    string constant WALLET = "agentWallet";
    string public constant getVersion = "2.0.0";
    address[] owners;
    mapping(uint256 => string) uris;
    mapping(uint256 => mapping(string => bytes)) public getMetadata;

    modifier byOwner(uint256 id) {
        require(msg.sender == ownerOf(id), "Not authorized");
        _;
    }

    function register() external returns (uint256) { return register(""); }

    function register(string memory uri) public returns (uint256 id) {
        id = owners.length;
        owners.push(msg.sender);
        emit Transfer(address(0), msg.sender, id);
        if (bytes(uri).length > 0) storeUri(id, uri);
        emit Registered(id, uri, msg.sender);
        store(id, WALLET, abi.encodePacked(msg.sender));
    }

    function register(string memory uri, Entry[] memory entries) external returns (uint256 id) {
        id = register(uri);
        for (uint256 i; i < entries.length; i++) setMetadata(id, entries[i].key, entries[i].value);
    }

    function setMetadata(uint256 id, string memory key, bytes memory value) public byOwner(id) {
        require(keccak256(bytes(key)) != keccak256(bytes(WALLET)), "reserved key");
        store(id, key, value);
    }

    function setAgentURI(uint256 id, string memory uri) external byOwner(id) {
        storeUri(id, uri);
        emit URIUpdated(id, uri, msg.sender);
    }

    function transferFrom(address from, address to, uint256 id) external byOwner(id) {
        require(from == msg.sender && to != address(0));
        store(id, WALLET, "");
        owners[id] = to;
        emit Transfer(from, to, id);
    }

    function ownerOf(uint256 id) public view returns (address) {
        if (id >= owners.length) revert ERC721NonexistentToken(id);
        return owners[id];
    }

    function tokenURI(uint256 id) external view returns (string memory) {
        ownerOf(id);
        return uris[id];
    }

    function getAgentWallet(uint256 id) external view returns (address) {
        return address(bytes20(getMetadata[id][WALLET]));
    }

    function storeUri(uint256 id, string memory uri) private {
        uris[id] = uri;
        emit MetadataUpdate(id);
    }

    function store(uint256 id, string memory key, bytes memory value) private {
        getMetadata[id][key] = value;
        emit MetadataSet(id, key, key, value);
    }
}
