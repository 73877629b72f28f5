// A second opinion on our records, from @atiproto/atproto-attestation and the reference lexicon validator.
// Usage: verify.mjs FILE [LEXICON-FOLDER], where FILE is {repository, record, proofs?}.
// Prints the package's verdict as JSON. Fails if a record does not fit its lexicon. Uses no network.
import { readFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { verify } from '@atiproto/atproto-attestation'
import { Lexicons, jsonToLex, parseLexiconDoc } from '@atproto/lexicon'

const [file, folder] = process.argv.slice(2)
const read = (path) => JSON.parse(readFileSync(path, 'utf8'))
const { repository, record, proofs = {} } = read(file)

if (folder) {
  const reference = { type: 'object', required: ['uri', 'cid'], properties: { uri: { type: 'string', format: 'at-uri' }, cid: { type: 'string', format: 'cid' } } }
  const lexicons = new Lexicons(readdirSync(folder).map((name) => parseLexiconDoc(read(join(folder, name)))))
  lexicons.add({ lexicon: 1, id: 'com.atproto.repo.strongRef', defs: { main: reference } })
  for (const value of [record, ...Object.values(proofs)]) lexicons.assertValidRecord(value.$type, jsonToLex(value))
}

const verdict = await verify({ repository, record: jsonToLex(record), recordResolver: (uri) => jsonToLex(proofs[uri]) })
console.log(JSON.stringify(verdict))
