// The answers that evidence cannot give: those of budgets, and of users' functions.
import type { Budget, Charge, Grant } from '../store/scripts/budgets.js';
import type { Answer, JudgedTrace, PolicyFunction, Questions, Trace } from './policies/policy.js';

/** Charges a trace to a budget. */
export type Spend = (budget: Budget, charge: Charge, trace: JudgedTrace) => Grant | Promise<Grant>;

/** Every budget is full, and no function has a say. */
export const WITHOUT_EFFECTS: Questions = {
  spend: () => true,
  levelOf: ({ capacity }) => capacity,
  call: () => 'error',
};

type Reply = Grant | true;

/** Asks each budget and each function once about one trace. */
export class AskedOnce implements Questions {
  #replies: Map<object, Reply> | undefined;
  #whole: Promise<Trace> | undefined;

  constructor(
    private readonly trace: JudgedTrace,
    private readonly spendFrom: Spend,
  ) {}

  spend(budget: Budget, charge: Charge): Answer {
    return this.#once(budget, () => this.spendFrom(budget, charge, this.trace));
  }

  levelOf(budget: Budget): number {
    return Number(this.#replies?.get(budget));
  }

  call(policy: PolicyFunction): Answer {
    return this.#once(policy, async () => Boolean(await policy(await (this.#whole ??= this.trace.read()))));
  }

  #once(asked: object, ask: () => Reply | Promise<Reply>): Answer {
    const replies = (this.#replies ??= new Map<object, Reply>());
    const reply = replies.get(asked) ?? ask();
    if (reply instanceof Promise) return reply.then((given) => void replies.set(asked, given));
    replies.set(asked, reply);
    return reply !== false;
  }
}

/** Runs `weigh` again whenever it has to wait for an answer, until it has a result. */
export function untilAnswered<Result>(weigh: () => Result | Promise<void>): Result | Promise<Result> {
  const result = weigh();
  return result instanceof Promise ? result.then(() => untilAnswered(weigh)) : result;
}
