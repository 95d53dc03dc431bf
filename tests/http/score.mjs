// Scores runs of http-cache-tests. A test counts only when all that it depends on passes too.
// Usage: node score.mjs SUITE_FOLDER WITH_LANE.json WITHOUT_LANE.json
import { readFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'

const [folder, ...files] = process.argv.slice(2)
const load = async name => (await import(pathToFileURL(`${folder}/tests/${name}.mjs`))).default
const standard = (await load('index')).flatMap(group => group.tests).filter(test => !test.browser_only)
const surrogate = (await load('surrogate-control')).tests
const tests = new Map([...standard, ...surrogate].map(test => [test.id, test]))
const scores = [
  { name: 'required', floor: 143, tests: standard.filter(test => (test.kind ?? 'required') === 'required') },
  { name: 'optimal', floor: 77, tests: standard.filter(test => test.kind === 'optimal') },
  { name: 'Surrogate-Control', floor: 17, tests: surrogate.filter(test => test.kind !== 'check') }
]

function failure (results, id) {
  const unmet = (tests.get(id).depends_on ?? []).find(other => failure(results, other))
  if (unmet) return `depends on ${unmet}`
  return results[id] === true ? '' : String(results[id] ?? 'not run')
}

const failedByRun = files.map((file, run) => {
  const results = JSON.parse(readFileSync(file, 'utf8'))
  console.log(run === 0 ? 'With the fast lane' : 'Without the fast lane')
  return scores.flatMap(({ name, floor, tests }) => {
    const ids = tests.map(test => test.id)
    const failed = ids.filter(id => failure(results, id))
    const passed = ids.length - failed.length
    console.log(`  ${name}: ${passed} of ${ids.length} (floor ${floor})`)
    for (const id of failed) console.log(`    ${id}: ${failure(results, id)}`)
    if (passed < floor) process.exitCode = 1
    return failed
  }).join()
})
if (new Set(failedByRun).size > 1) {
  console.log('The runs differ.')
  process.exitCode = 1
}
