// Sends steps to a card, each once, and writes them into the history.

import type { ApduWatch, Step } from '../src/console.js';
import type { Card } from '../src/index.js';
import { Problem, explainApdu } from './explain.js';
import { addCommand, addRemark } from './history.js';
import type { Session, Slot } from './session.js';
import { slotTitle } from './slots.js';
import { counted, spacedHex } from './words.js';

export interface Job {
  steps: Step[];
  isRaw: boolean;
  signal: AbortSignal;
  /** Called just before an APDU leaves. */
  onSending?: (() => void) | undefined;
}

/** The simulator answers at once, so a long script pauses this often, in ms, to let the visitor stop it. */
const LONGEST_RUN = 50;

export class Sender {
  readonly #session: Session;
  #watch: ApduWatch | undefined;

  constructor(session: Session) {
    this.#session = session;
  }

  /** It stops at the first failure. All steps use one handle, so none reaches a card that came later. */
  async run(slot: Slot, job: Job): Promise<void> {
    const card = await this.#session.card(slot);
    const total = job.steps.filter(({ kind }) => kind === 'apdu').length;
    let number = 0;
    let lastPause = performance.now();
    for (const step of job.steps) {
      if (step.kind === 'reset') {
        await card.reset({ signal: job.signal });
        addRemark(`${slotTitle(slot)} · Reset · ATR ${spacedHex(card.atr)}`);
        this.#session.tell();
        continue;
      }
      number += 1;
      await this.#send(slot, card, step, job).catch((thrown: unknown) => {
        const { title, text } = explainApdu(thrown);
        const where = ` The script stopped at number ${String(number)} of its ${counted(total, 'APDU')}.`;
        throw new Problem(title, total > 1 ? text + where : text);
      });
      if (performance.now() - lastPause < LONGEST_RUN || document.hidden) continue;
      await new Promise((resolve) => setTimeout(resolve));
      lastPause = performance.now();
    }
  }

  async #send(
    slot: Slot,
    card: Card,
    { apdu, expected, goesAlone }: Step & { kind: 'apdu' },
    { isRaw, signal, onSending }: Job,
  ): Promise<void> {
    const { ApduWatch, checkAnswer } = await import('../src/console.js');
    const watch = (this.#watch ??= await ApduWatch.start());
    const note = watch.command(slot.number, apdu);
    onSending?.();
    const entry = addCommand(slotTitle(slot), apdu, note);
    const answer = isRaw || goesAlone ? card.transmit(apdu, { signal }) : card.exchange(apdu, { signal });
    const response = await answer.catch((thrown: unknown) => {
      entry.failed(explainApdu(thrown));
      throw thrown;
    });
    watch.response(slot.number, response);
    entry.answered(response);
    try {
      if (expected !== undefined) checkAnswer(response, expected);
    } catch (thrown) {
      // The library's message quotes what was expected.
      throw note.isSecret
        ? new Problem('The card did not answer as expected', 'The answer is masked.')
        : thrown;
    }
  }
}
