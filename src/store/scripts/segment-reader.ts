import { messageOf, SpansBufferError } from '../../errors.js';
import type { SegmentSpan } from '../../types.js';
import { type Block, type BlockSources, MAX_BLOCK_BYTES, readBlock } from '../encoding/blocks.js';
import type { Command } from '../client/connection.js';
import { DictionaryCache } from '../encoding/dictionaries.js';
import type { Shard } from '../prefix/keys.js';
import { keyOf, readMember, type Member } from '../encoding/members.js';
import { compareSpans, restoreIds } from '../encoding/names.js';
import { idOfPiece } from '../encoding/origins.js';
import type { SegmentRecord } from '../encoding/records.js';
import type { Store } from '../store.js';
import { type PiecedSpan, plainSpans } from '../../bytes/pieced-span.js';
import { loadZstd, NO_BINDING } from '../../bytes/zstd.js';

/** A segment's spans in order, or what is wrong with it. */
export type Contents = SegmentSpan[] | Damage;

export interface Damage {
  problem: string;
  /** A dictionary or a piece is missing, which a writer may yet put back. */
  mayMend?: boolean;
}

class MissingDictionary extends Error {}

/** What the blocks of a read only name. A compressed block without a dictionary needs the dictionary ''. */
interface Needs {
  dictionaryIds: Set<string>;
  pieceIds: Set<string>;
}

const SCAN_COUNT = '2000';
const MAX_SCANS = 3;

/** One segment on its way from Redis. */
class Scan {
  cursor = '0';
  pages = 0;
  readonly #members: Member[] = [];
  #problem: string | undefined;

  constructor(readonly record: SegmentRecord) {}

  /** Returns whether the claim has brought the set along. */
  takeClaimedPage(needs: Needs): boolean {
    const { page } = this.record;
    this.record.page = undefined;
    if (page) this.addPage(page, needs);
    return page !== undefined;
  }

  nextCommand(shard: Shard): Command {
    const { deliveryId, isRenamed, ref } = this.record;
    return ['zscan', isRenamed ? shard.claimedSet(deliveryId!) : shard.openSet(ref), this.cursor, 'COUNT', SCAN_COUNT];
  }

  addPage(page: Buffer[], needs: Needs): void {
    this.pages++;
    try {
      for (let i = 0; i < page.length; i += 2) {
        const member = readMember(page[i]!, page[i + 1]!);
        this.#members.push(member);
        if (member.block?.isCompressed) needs.dictionaryIds.add(member.block.dictionaryId ?? '');
        for (const id of member.block?.pieceIds ?? []) needs.pieceIds.add(id);
      }
    } catch (error) {
      this.#problem = messageOf(error);
    }
  }

  contents(sources: BlockSources, keepsPieces: boolean): Contents {
    if (this.#problem) return { problem: this.#problem };
    try {
      const spans = decode(this.record, this.#members, sources);
      return keepsPieces ? spans : plainSpans(spans);
    } catch (error) {
      return { problem: messageOf(error), mayMend: error instanceof MissingDictionary };
    }
  }
}

/** Reads segments of one shard with ZSCAN. */
export class SegmentReader {
  readonly #store: Store;
  readonly #dictionaries: DictionaryCache;

  constructor(store: Store) {
    this.#store = store;
    this.#dictionaries = new DictionaryCache(store);
  }

  /** With `keepsPieces`, the spans are `PiecedSpan`s, which are not for users' code. */
  read(shard: Shard, records: readonly SegmentRecord[], keepsPieces = false): Promise<Contents[]> {
    return this.#read(shard, records, keepsPieces, MAX_SCANS);
  }

  async #read(
    shard: Shard,
    records: readonly SegmentRecord[],
    keepsPieces: boolean,
    scansLeft: number,
  ): Promise<Contents[]> {
    const scans = records.map((record) => new Scan(record));
    const { dictionaryIds, pieceIds } = await this.#scan(shard, scans);
    const sources = {
      codecOf: await this.#loadCodecs(shard, dictionaryIds),
      piece: await this.#loadPieces(shard, pieceIds),
    };
    const contents = scans.map((scan) => scan.contents(sources, keepsPieces));

    // A cursor means nothing after a restart or a failover, so a scan of several pages can miss members.
    for (let index = 0; index < scans.length; index++) {
      const { record, pages } = scans[index]!;
      if (Array.isArray(contents[index]) || pages === 1 || scansLeft === 1) continue;
      contents[index] = (await this.#read(shard, [record], keepsPieces, scansLeft - 1))[0]!;
    }
    return contents;
  }

  async #scan(shard: Shard, all: Scan[]): Promise<Needs> {
    const needs: Needs = { dictionaryIds: new Set(), pieceIds: new Set() };
    let scans = all.filter((scan) => !scan.takeClaimedPage(needs));
    while (scans.length > 0) {
      const commands = scans.map((scan) => scan.nextCommand(shard));
      const replies = (await this.#store.connection.read(commands)) as ([Buffer, Buffer[]] | null)[];
      scans = scans.filter((scan, index) => {
        const [cursor, page] = replies[index] ?? ['0', []];
        scan.addPage(page, needs);
        scan.cursor = cursor.toString();
        return scan.cursor !== '0';
      });
    }
    return needs;
  }

  async #loadCodecs(shard: Shard, ids: Set<string>): Promise<BlockSources['codecOf']> {
    if (ids.size === 0) return (block) => missing(`the dictionary ${block.dictionaryId}`);
    const zstd = await loadZstd();
    // Not a fault of the segment: another process can still deliver it.
    if (!zstd) throw new SpansBufferError('NO_ZSTD', NO_BINDING);

    ids.delete('');
    const codecs = await this.#dictionaries.load(zstd, shard, ids);
    const plain = zstd();
    return ({ dictionaryId: id }: Block) =>
      id === undefined ? plain : (codecs.get(id) ?? missing(`the dictionary ${id}`));
  }

  async #loadPieces(shard: Shard, ids: Set<string>): Promise<BlockSources['piece']> {
    const commands = [...ids].map((id): Command => ['get', shard.dictionary(id)]);
    const found = (ids.size === 0 ? [] : await this.#store.connection.read(commands)) as (Buffer | null)[];
    const pieces = new Map(found.filter((piece) => piece !== null).map((piece) => [idOfPiece(piece), piece]));
    return (id) => pieces.get(id) ?? missing(`the shared resource ${id}`);
  }
}

function missing(what: string): never {
  throw new MissingDictionary(`${what} is missing`);
}

function decode(record: SegmentRecord, members: Member[], sources: BlockSources): PiecedSpan[] {
  // The bytes of evicted spans come on top of a block's share of its segment.
  const maxBytes = record.bytes + MAX_BLOCK_BYTES;
  const found: PiecedSpan[] = [];
  let survivors: Set<string | undefined> | undefined;
  for (const { block, index, isCarrier } of members) {
    if (!block) continue;
    let spans = readBlock(block, index, sources, maxBytes);
    if (isCarrier) {
      survivors ??= new Set(members.map(({ survivor }) => survivor));
      spans = withoutEvicted(spans, survivors);
    }
    for (const span of spans) found.push(span);
  }

  // ZSCAN may repeat a member.
  const isFirst = (span: PiecedSpan, i: number): boolean => i === 0 || span.spanId !== found[i - 1]!.spanId;
  const spans = found.length > 1 ? found.sort(compareSpans).filter(isFirst) : found;
  if (record.deliveryId && spans.length !== record.spanCount) {
    throw new Error(`its set holds ${spans.length} of ${record.spanCount} spans`);
  }
  spans.forEach(restoreIds);
  return spans;
}

/** Payloads are views of their block. Copies let go of the bytes of its evicted spans. */
function withoutEvicted(spans: PiecedSpan[], survivors: Set<string | undefined>): PiecedSpan[] {
  const kept = spans.filter((span) => survivors.has(keyOf(span.spanId, span.endTimestampPrecise)));
  return kept.length === spans.length ? kept : kept.map((span) => span.copy());
}
