// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

// Test doubles for contracts that no package ships. Never deploy them.
// Neither the factory nor the aggregator has constructor state, so its runtime code can be placed at any address.

function signerOf(bytes32 digest, bytes calldata signature) pure returns (address) {
    if (signature.length != 65) return address(0);
    return ecrecover(digest, uint8(signature[64]), bytes32(signature[:32]), bytes32(signature[32:64]));
}

/// An ERC-1271 wallet: its owner's signature, followed by any padding.
contract Wallet {
    address immutable owner;
    constructor(address owner_) { owner = owner_; }

    function isValidSignature(bytes32 digest, bytes calldata signature) external view returns (bytes4) {
        return signerOf(digest, signature[:65]) == owner ? this.isValidSignature.selector : bytes4(0);
    }
}

contract WalletFactory {
    function create(address owner) external {
        new Wallet{salt: 0}(owner);
    }

    function addressOf(address owner) external view returns (address) {
        bytes32 code = keccak256(abi.encodePacked(type(Wallet).creationCode, abi.encode(owner)));
        return address(uint160(uint256(keccak256(abi.encodePacked(hex"ff", address(this), bytes32(0), code)))));
    }
}

/// The one Multicall3 entry point the TypeScript facilitator calls, to explain a failed payment.
contract Aggregator {
    struct Call { address target; bytes data; }
    struct Outcome { bool ok; bytes data; }

    function tryAggregate(bool mustSucceed, Call[] calldata calls) external returns (Outcome[] memory out) {
        out = new Outcome[](calls.length);
        for (uint256 i; i < calls.length; i++) {
            (out[i].ok, out[i].data) = calls[i].target.call(calls[i].data);
            require(out[i].ok || !mustSucceed);
        }
    }
}
