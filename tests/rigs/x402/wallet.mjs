// A signer for an account's ERC-1271 wallet. Until the wallet is deployed its signatures are wrapped by ERC-6492.
import { concat, encodeFunctionData, parseAbi, serializeErc6492Signature } from "viem";
import { TOKEN, WALLET_FACTORY, account, balance, rpc } from "./common.mjs";

const abi = parseAbi([
  "function create(address)", "function addressOf(address) view returns (address)", "function mint(address, uint256)",
]);

// A new wallet is given `funds`. Its signatures are padded, so that nothing takes them for a plain key's.
export async function smartWallet(owner, funds) {
  const admin = rpc(account(9));
  const address = await admin.readContract({ address: WALLET_FACTORY, abi, functionName: "addressOf", args: [owner.address] });
  const isDeployed = () => admin.getCode({ address });
  if (!(await isDeployed()) && (await balance(address)) === 0n) {
    const hash = await admin.writeContract({ address: TOKEN, abi, functionName: "mint", args: [address, funds] });
    await admin.waitForTransactionReceipt({ hash });
  }
  const data = encodeFunctionData({ abi, functionName: "create", args: [owner.address] });
  async function signTypedData(message) {
    const signature = concat([await owner.signTypedData(message), `0x${"00".repeat(32)}`]);
    return (await isDeployed()) ? signature : serializeErc6492Signature({ address: WALLET_FACTORY, data, signature });
  }
  return { address, signTypedData };
}
