/** The parts of an APDU console: the command line's scripts, and a trace's eye for secrets. */

import type { CardResponse } from './card.js';
import { whole } from './core.js';
import { fromCore } from './errors.js';
import { loadTools } from './tools.js';
import * as tools from './wasm/tools.js';

export type Step =
  | { kind: 'reset' }
  | {
      kind: 'apdu';
      apdu: Uint8Array;
      /** The answers that the script allows, for `checkAnswer`. */
      expected: string | undefined;
      /** Send it with `transmit`: the script is raw, or its next APDU fetches the answer. */
      goesAlone?: boolean;
    };

export interface Script {
  /** They take for granted that the card has just been reset. */
  steps: Step[];
  /** Says so if lines after an `exit` are left out. */
  note: string | undefined;
}

export interface ScriptOptions {
  /** What an error calls the script. */
  name?: string;
  /** Take an APDU whose length bytes do not match its length. */
  raw?: boolean;
}

/** Reads an APDU a line, or a script of scriptor, apdutool or JCShell. A bad line fails all of it. */
export async function parseScript(text: string, options: ScriptOptions = {}): Promise<Script> {
  await loadTools();
  return explained(
    () => tools.parseScript(text, options.name ?? 'the script', options.raw ?? false) as Script,
  );
}

/** Throws if a response is none of those that a step of a script expects. */
export function checkAnswer(response: CardResponse, expected: string): void {
  explained(() => {
    tools.checkAnswer(response.data, response.status, expected);
  });
}

export interface ApduNote {
  /** The instruction's name, such as `SELECT`, or else its class and code. */
  name: string;
  /** Its data, and that of its answer, could be a PIN or a key. */
  isSecret: boolean;
}

/** Follows a reader's APDUs, since the answer to a secret command may be fetched by a later one. */
export class ApduWatch {
  readonly #core = new tools.WatchCore();

  private constructor() {
    // It needs the WebAssembly, which `start` loads.
  }

  static async start(): Promise<ApduWatch> {
    await loadTools();
    return new ApduWatch();
  }

  /** Call it for each APDU before it is sent. */
  command(slot: number, apdu: Uint8Array): ApduNote {
    return this.#core.command(whole('the slot', slot), apdu) as ApduNote;
  }

  /** Call it with the answer to that APDU. */
  response(slot: number, { data, status }: CardResponse): void {
    this.#core.response(whole('the slot', slot), Uint8Array.from([...data, status >> 8, status & 0xff]));
  }
}

function explained<T>(work: () => T): T {
  try {
    return work();
  } catch (thrown) {
    throw fromCore(thrown);
  }
}
