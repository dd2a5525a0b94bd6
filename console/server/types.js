// The shapes of the API's answers. Only the type checker reads this file.

/**
 * @typedef {Record<string, unknown>} Row
 * @typedef {{id?: string, statement: string, kind: "insert" | "remove", time: string, event: Row}} Alert
 * @typedef {{stream: string, time: number, event: Row}} Evidence
 * @typedef {{detail: string, line?: number, column?: number, diagnostic?: string}} Diagnostic
 */

/**
 * @typedef {object} Statement
 * @property {string | null} name
 * @property {number} line
 * @property {string} text
 * @property {{name: string, type: string}[] | null} output
 * @property {string[]} reads
 * @property {string[]} writes
 * @property {{kind: string, name: string} | null} declares
 */

/**
 * @typedef {{events_in: number, rows_out: number, state_bytes: number, suspended: string | null, off: boolean}} Counters
 * @typedef {{name: string, text: string, statements: (Statement & Counters)[], warnings: Diagnostic[]}} Module
 * @typedef {{name: string, statements: (Statement & {kept_state: boolean})[], warnings: Diagnostic[], warmed?: Warmth}} Deployment
 * @typedef {{from: string, events: number, warnings: string[]}} Warmth
 */

/**
 * @typedef {object} Backtest
 * @property {string} from
 * @property {string} to
 * @property {number} events
 * @property {Alert[]} alerts
 * @property {Alert[]} added
 * @property {Alert[]} missing
 * @property {{alerts: number, deployed: number, added: number, missing: number}} counts
 * @property {boolean} truncated
 * @property {string[]} warnings
 */

/**
 * @typedef {{state: string, reason?: string, received: number, sent: number, failed: number, dropped: number}} Vitals
 * @typedef {Vitals & {behind?: number | null, lag_seconds?: number} & Row} Health
 * @typedef {{name: string, type: string, health: Health, stream?: string, table?: string, statements?: string[]}} Connector
 * @typedef {{partition: number, owner: string | null, lag: number | null, clock: string | null, fault: string | null}} Partition
 * @typedef {{name: string | null, node: string | null, partitions: Partition[]}} Cluster
 */

/**
 * @typedef {{node: string | null, symptom: string | null}} Symptom
 * @typedef {object} Diagnosis
 * @property {string | null} statement
 * @property {string | null} node
 * @property {string | null} problem
 * @property {number | null} certainty
 * @property {number} rank
 * @property {boolean} tied
 * @property {Symptom[]} matched
 * @property {Symptom[]} missing
 * @property {Symptom[]} unexplained
 */

/**
 * @typedef {object} Model
 * @property {string} name
 * @property {{name: string, class: string | null}[]} nodes
 * @property {{from: string, to: string, label: string | null}[]} edges
 * @property {boolean} truncated
 * @property {Diagnosis[]} diagnoses
 */

export {};
