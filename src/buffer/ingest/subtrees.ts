// Sorts out the rows that one trace has in a turn. They are few, so a search through their hashes beats a Map.
import { NO_ID, NO_ROW } from '../../bytes/span-batch.js';
import type { Subtree } from '../../store/encoding/arrivals.js';
import type { StoredIds } from '../../store/encoding/stored-ids.js';

const NOT_FOUND = -1;

/** Rows of which those with a repeated stored id are taken out. */
export class DistinctRows {
  readonly rows: number[];
  readonly #hashes: number[];
  readonly #ids: StoredIds;

  /** `isRepeat` hears of each row whose stored id an earlier one has. It may give the row another, and answer false. */
  constructor(ids: StoredIds, rows: readonly number[], isRepeat: (row: number, earlier: number) => boolean) {
    const { batch } = (this.#ids = ids);
    this.rows = rows.slice();
    this.#hashes = rows.map((row) => batch.ids.hash(batch.spanId(row)));
    for (let at = 1; at < this.rows.length;) {
      const earlier = this.#earlierLike(at);
      if (earlier === undefined) at++;
      else if (isRepeat(this.rows[at]!, earlier)) for (const list of [this.rows, this.#hashes]) list.splice(at, 1);
    }
  }

  /** Groups the rows under their highest ancestor that is among them, or that they wait for. */
  subtrees(): Subtree[] {
    const { rows } = this;
    if (this.#ids.isWholeTrace) return [{ top: NO_ID, root: NO_ROW, isCycle: false, rows }];
    const subtrees: Subtree[] = [];
    const subtreeOf = new Array<Subtree | undefined>(rows.length);
    for (let start = 0; start < rows.length; start++) {
      if (subtreeOf[start]) continue;
      const path: Subtree = { top: NO_ID, root: NO_ROW, isCycle: false, rows: [] };
      const met = this.#walkUp(start, path, subtreeOf) ?? this.#waitingLike(path, subtrees);
      // A path that meets itself is a cycle, and a subtree like any other.
      path.isCycle = met === path;
      if (!met || met === path) {
        subtrees.push(path);
        continue;
      }
      for (const row of path.rows) {
        subtreeOf[rows.indexOf(row, start)] = met;
        met.rows.push(row);
      }
    }
    return subtrees;
  }

  /** Fills a path. It ends at a root, at a missing span, or at a row that was visited before, whose subtree it gives. */
  #walkUp(start: number, path: Subtree, subtreeOf: (Subtree | undefined)[]): Subtree | undefined {
    for (let at = start; at !== NOT_FOUND; at = this.#placeOf(path.top)) {
      if (subtreeOf[at]) return subtreeOf[at];
      const row = this.rows[at]!;
      subtreeOf[at] = path;
      path.rows.push(row);
      path.top = this.#ids.linkOf(row);
      if (path.top !== NO_ID) continue;
      path.top = this.#ids.batch.spanId((path.root = row));
      break;
    }
    return undefined;
  }

  /** The subtree that waits for the same missing span. */
  #waitingLike({ top, root }: Subtree, subtrees: readonly Subtree[]): Subtree | undefined {
    const { ids } = this.#ids.batch;
    return root === NO_ROW ? subtrees.find((other) => ids.compare(other.top, top) === 0) : undefined;
  }

  #earlierLike(place: number): number | undefined {
    const hash = this.#hashes[place]!;
    for (let at = this.#hashes.indexOf(hash); at < place; at = this.#hashes.indexOf(hash, at + 1)) {
      if (this.#ids.compare(this.rows[at]!, this.rows[place]!) === 0) return this.rows[at];
    }
    return undefined;
  }

  #placeOf(id: number): number {
    const { batch } = this.#ids;
    const hash = batch.ids.hash(id);
    let at = this.#hashes.indexOf(hash);
    for (; at !== NOT_FOUND; at = this.#hashes.indexOf(hash, at + 1)) {
      const row = this.rows[at]!;
      if (batch.ids.compare(batch.spanId(row), id) === 0 && !this.#ids.hasDigest(row)) break;
    }
    return at;
  }
}
