// The answers that evidence cannot give: those of budgets, and of users' functions.
import type { Budget } from '../store/scripts/budgets.js';
import type { Answer, JudgedTrace, PolicyFunction, Questions, Trace } from './policies/policy.js';

/** Takes `cost` from a budget for a trace, if it has that much. */
export type Spend = (budget: Budget, cost: number, trace: JudgedTrace) => boolean | Promise<boolean>;

/** Every budget has room, and no function has a say. */
export const WITHOUT_EFFECTS: Questions = { spend: () => true, call: () => 'error' };

/** Asks each budget and each function once about one trace. */
export class AskedOnce implements Questions {
  #answers: Map<object, Answer> | undefined;
  #whole: Promise<Trace> | undefined;

  constructor(
    private readonly trace: JudgedTrace,
    private readonly spendFrom: Spend,
  ) {}

  spend(budget: Budget, cost: number): Answer {
    return this.#once(budget, () => this.spendFrom(budget, cost, this.trace));
  }

  call(policy: PolicyFunction): Answer {
    return this.#once(policy, async () => Boolean(await policy(await (this.#whole ??= this.trace.read()))));
  }

  #once(asked: object, ask: () => boolean | Promise<boolean>): Answer {
    const answers = (this.#answers ??= new Map<object, Answer>());
    const known = answers.get(asked);
    if (known !== undefined) return known;
    const answer = ask();
    if (answer instanceof Promise) return answer.then((given) => void answers.set(asked, given));
    answers.set(asked, answer);
    return answer;
  }
}

/** Runs `weigh` again whenever it has to wait for an answer, until it has a result. */
export function untilAnswered<Result>(weigh: () => Result | Promise<void>): Result | Promise<Result> {
  const result = weigh();
  return result instanceof Promise ? result.then(() => untilAnswered(weigh)) : result;
}
