// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {signerOf} from "Doubles.sol";

// Test doubles for the x402 contracts that no package ships, with the same calls and logs. Never deploy them.
// None has constructor state, so its runtime code can be placed at the canonical address.

interface Token {
    function transfer(address, uint256) external returns (bool);
    function permit(address, address, uint256, uint256, uint8, bytes32, bytes32) external;
    function receiveWithAuthorization(address, address, uint256, uint256, uint256, bytes32, bytes calldata) external;
}

struct Ceiling { address token; uint256 amount; }
struct Permit { Ceiling permitted; uint256 nonce; uint256 deadline; }
struct Payout { address to; uint256 amount; }

interface Permit2 {
    function permitWitnessTransferFrom(Permit calldata, Payout calldata, address, bytes32, string calldata, bytes calldata) external;
}

/// The spender in `upto` permits. The real Permit2 checks the signature, the deadline and the nonce.
contract UptoProxy {
    struct Terms { address to; address facilitator; uint256 validAfter; }
    struct Approval { uint256 value; uint256 deadline; bytes32 r; bytes32 s; uint8 v; }

    address public constant PERMIT2 = 0x000000000022D473030F116dDEE9F6B43aC78BA3;
    string constant TERMS = "Witness(address to,address facilitator,uint256 validAfter)";

    event Settled();
    event SettledWithPermit();
    error AmountExceedsPermitted();
    error InvalidAmount();
    error PaymentTooEarly();
    error Permit2612AmountMismatch();
    error UnauthorizedFacilitator();

    function settle(Permit calldata permit, uint256 amount, address payer, Terms calldata terms, bytes calldata signature) external {
        pull(permit, amount, payer, terms, signature);
        emit Settled();
    }

    function settleWithPermit(
        Approval calldata a, Permit calldata permit, uint256 amount, address payer, Terms calldata terms, bytes calldata signature
    ) external {
        require(a.value == permit.permitted.amount, Permit2612AmountMismatch());
        // A stale approval is no error: an allowance may be there already.
        try Token(permit.permitted.token).permit(payer, PERMIT2, a.value, a.deadline, a.v, a.r, a.s) {} catch {}
        pull(permit, amount, payer, terms, signature);
        emit SettledWithPermit();
    }

    function pull(Permit calldata permit, uint256 amount, address payer, Terms calldata terms, bytes calldata signature) private {
        require(amount <= permit.permitted.amount, AmountExceedsPermitted());
        require(msg.sender == terms.facilitator, UnauthorizedFacilitator());
        require(amount > 0, InvalidAmount());
        require(block.timestamp >= terms.validAfter, PaymentTooEarly());
        Permit2(PERMIT2).permitWitnessTransferFrom(
            permit, Payout(terms.to, amount), payer, keccak256(abi.encode(keccak256(bytes(TERMS)), terms)),
            string.concat("Witness witness)TokenPermissions(address token,uint256 amount)", TERMS), signature);
    }
}

/// The `batch-settlement` escrow, for plain keys only and without the direct `claim` and `refund` calls.
contract Escrow {
    struct Config {
        address payer; address payerAuthorizer; address receiver; address receiverAuthorizer;
        address token; uint40 withdrawDelay; bytes32 salt;
    }
    struct Voucher { Config config; uint128 ceiling; }
    struct Row { Voucher voucher; bytes signature; uint128 total; }
    struct Funds { uint128 balance; uint128 claimed; }
    struct Exit { uint128 amount; uint40 since; }
    struct Earnings { uint128 claimed; uint128 paidOut; }

    mapping(bytes32 => Funds) public channels;
    mapping(bytes32 => Exit) public pendingWithdrawals;
    mapping(bytes32 => uint256) public refundNonce;
    mapping(address => mapping(address => Earnings)) public receivers;
    string constant ENTRY = "ClaimEntry(bytes32 channelId,uint128 maxClaimableAmount,uint128 totalClaimed)";

    event Deposited(bytes32 indexed channelId, address indexed sender, uint128 amount, uint128 newBalance);
    event Claimed(bytes32 indexed channelId, address indexed sender, uint128 claimAmount, uint128 newTotalClaimed);
    event Settled(address indexed receiver, address indexed token, address indexed sender, uint128 amount);
    event Refunded(bytes32 indexed channelId, address indexed sender, uint128 amount);
    event WithdrawInitiated(bytes32 indexed channelId, uint128 amount, uint40 finalizeAfter);
    event WithdrawFinalized(bytes32 indexed channelId, address indexed sender, uint128 amount);

    function getChannelId(Config calldata config) public view returns (bytes32) {
        return typed(abi.encode(keccak256(
            "ChannelConfig(address payer,address payerAuthorizer,address receiver,address receiverAuthorizer,address token,uint40 withdrawDelay,bytes32 salt)"
        ), config));
    }

    function deposit(Config calldata config, uint128 amount, Collector collector, bytes calldata data) external {
        require(amount > 0 && config.withdrawDelay >= 15 minutes && config.withdrawDelay <= 30 days, "bad deposit");
        bytes32 id = getChannelId(config);
        collector.collect(config.payer, Token(config.token), amount, id, data);
        emit Deposited(id, msg.sender, amount, channels[id].balance += amount);
    }

    function claimWithSignature(Row[] calldata rows, bytes calldata consent) external {
        address seller = rows[0].voucher.config.receiverAuthorizer;
        bytes memory entries;
        for (uint256 i; i < rows.length; i++) {
            require(rows[i].voucher.config.receiverAuthorizer == seller, "mixed sellers");
            bytes32 id = getChannelId(rows[i].voucher.config);
            entries = bytes.concat(entries, keccak256(abi.encode(keccak256(bytes(ENTRY)), id, rows[i].voucher.ceiling, rows[i].total)));
            if (rows[i].total > channels[id].claimed) book(id, rows[i]);
        }
        bytes32 kind = keccak256(bytes(string.concat("ClaimBatch(ClaimEntry[] claims)", ENTRY)));
        require(signerOf(typed(abi.encode(kind, keccak256(entries))), consent) == seller, "not the seller's claim");
    }

    function settle(address receiver, address token) external {
        Earnings memory was = receivers[receiver][token];
        if (was.claimed == was.paidOut) return;
        receivers[receiver][token].paidOut = was.claimed;
        Token(token).transfer(receiver, was.claimed - was.paidOut);
        emit Settled(receiver, token, msg.sender, was.claimed - was.paidOut);
    }

    function refundWithSignature(Config calldata config, uint128 amount, uint256 nonce, bytes calldata consent) external {
        bytes32 id = getChannelId(config);
        bytes32 digest = typed(abi.encode(keccak256("Refund(bytes32 channelId,uint256 nonce,uint128 amount)"), id, nonce, amount));
        require(amount > 0 && nonce == refundNonce[id]++ && signerOf(digest, consent) == config.receiverAuthorizer, "bad refund");
        amount = giveBack(config, id, amount);
        if (amount == 0) return;
        if (amount < pendingWithdrawals[id].amount) pendingWithdrawals[id].amount -= amount;
        else delete pendingWithdrawals[id];
        emit Refunded(id, msg.sender, amount);
    }

    function initiateWithdraw(Config calldata config, uint128 amount) external {
        bytes32 id = own(config);
        require(pendingWithdrawals[id].since == 0 && amount > 0 && amount <= unclaimed(id), "bad withdrawal");
        pendingWithdrawals[id] = Exit(amount, uint40(block.timestamp));
        emit WithdrawInitiated(id, amount, uint40(block.timestamp) + config.withdrawDelay);
    }

    function finalizeWithdraw(Config calldata config) external {
        bytes32 id = own(config);
        Exit memory exit = pendingWithdrawals[id];
        require(exit.since != 0 && block.timestamp >= exit.since + config.withdrawDelay, "too early");
        delete pendingWithdrawals[id];
        emit WithdrawFinalized(id, msg.sender, giveBack(config, id, exit.amount));
    }

    function multicall(bytes[] calldata calls) external returns (bytes[] memory out) {
        out = new bytes[](calls.length);
        for (uint256 i; i < calls.length; i++) {
            bool ok;
            (ok, out[i]) = address(this).delegatecall(calls[i]);
            require(ok, "a call failed");
        }
    }

    function book(bytes32 id, Row calldata row) private {
        Config calldata config = row.voucher.config;
        bytes32 digest = typed(abi.encode(keccak256("Voucher(bytes32 channelId,uint128 maxClaimableAmount)"), id, row.voucher.ceiling));
        address buyer = config.payerAuthorizer == address(0) ? config.payer : config.payerAuthorizer;
        require(signerOf(digest, row.signature) == buyer, "not the buyer's voucher");
        require(row.total <= row.voucher.ceiling && row.total <= channels[id].balance, "claim too high");
        uint128 more = row.total - channels[id].claimed;
        channels[id].claimed = row.total;
        receivers[config.receiver][config.token].claimed += more;
        emit Claimed(id, msg.sender, more, row.total);
    }

    function giveBack(Config calldata config, bytes32 id, uint128 wanted) private returns (uint128 amount) {
        amount = wanted < unclaimed(id) ? wanted : unclaimed(id);
        channels[id].balance -= amount;
        if (amount > 0) Token(config.token).transfer(config.payer, amount);
    }

    function unclaimed(bytes32 id) private view returns (uint128) {
        return channels[id].balance - channels[id].claimed;
    }

    function own(Config calldata config) private view returns (bytes32) {
        require(msg.sender == config.payer || msg.sender == config.payerAuthorizer, "not the buyer");
        return getChannelId(config);
    }

    function typed(bytes memory message) private view returns (bytes32) {
        bytes32 domain = keccak256(abi.encode(
            keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"),
            keccak256("x402 Batch Settlement"), keccak256("1"), block.chainid, address(this)));
        return keccak256(abi.encodePacked("\x19\x01", domain, keccak256(message)));
    }
}

/// Takes a deposit by EIP-3009. The nonce ties the authorization to one channel.
contract Collector {
    function collect(address payer, Token token, uint256 amount, bytes32 id, bytes calldata data) external {
        require(msg.sender == 0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003, "not the escrow");
        (uint256 from, uint256 to, uint256 salt, bytes memory signature) = abi.decode(data, (uint256, uint256, uint256, bytes));
        token.receiveWithAuthorization(payer, address(this), amount, from, to, keccak256(abi.encode(id, salt)), signature);
        token.transfer(msg.sender, amount);
    }
}
