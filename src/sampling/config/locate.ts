// Finds the sampler's settings in each form that a file may have.
import type * as Yaml from 'yaml';
import { InvalidInputError, quote } from '../../errors.js';
import { type ConfigDocument, parseFile, positionIn } from './document.js';
import { isMap, type Path, spellPath } from './fields.js';
import { type Block, SAMPLER_NAME, useOf } from './pipelines.js';

type Found = Block & { document: ConfigDocument };

const COLLECTOR_KEYS = ['receivers', 'processors', 'exporters', 'service'];
/** In text that is itself a configuration, as in a ConfigMap. */
const SAMPLER_KEY = /(?:^|[\s{,"'])tail_?sampling(?:\/[\w./-]{1,256})?["']?:/;
/** kubectl keeps a copy of a whole resource in its metadata, and a policy's values may be any text. */
const PASSED_OVER = ['metadata', 'policies'];
const ALLOY_SAMPLER = /otelcol\.processor\.tail_sampling\s+\\?"/;
const REWRITE = "Write its policies as the Collector's tail_sampling has them.";
/** Far more than any chart has. */
const MAX_DEPTH = 32;

/** @throws InvalidInputError unless the file has one sampler, or one that a pipeline uses */
export function locateBlock(yaml: typeof Yaml, text: string, name: string): Block {
  try {
    const documents = parseFile(yaml, text, name);
    const named = documents.flatMap((document) => samplersIn(document, documents.length > 1));
    const found = named.length > 0 ? chooseAmong(named) : bareSettingsIn(documents, name);
    found.document.refuseCurlyQuotes(found.path);
    return found;
  } catch (error) {
    const at = text.search(ALLOY_SAMPLER);
    if (at < 0) throw error;
    const problem = `This is the format of Grafana Alloy, or of Grafana Agent's flow mode. ${REWRITE}`;
    throw new InvalidInputError(`${name}:${positionIn(text, at).line}: ${problem}`);
  }
}

/** Looks at any depth, since each chart and each resource has the Collector's configuration under other keys. */
function samplersIn(document: ConfigDocument, isWrapped: boolean, outerDepth = 0): Found[] {
  const placeOf = (path: Path): string => document.placeOf(path);
  const seen = new Set<unknown>();

  function under(processors: unknown, path: Path, collector: Record<string, unknown>): Found[] {
    if (!isMap(processors)) return [];
    const isAmongOthers =
      isWrapped || path.length > 1 || Object.keys(collector).length > 1 || Object.keys(processors).length > 1;
    // In Helm's values, null takes a processor away.
    return Object.entries(processors)
      .filter(([name, settings]) => SAMPLER_NAME.test(name) && (settings !== null || path.length <= 1))
      .map(([name, settings]) => ({ document, settings, path: [...path, name], placeOf, collector, isAmongOthers }));
  }

  function search(value: unknown, path: Path): Found[] {
    const depth = outerDepth + path.length;
    if (depth > MAX_DEPTH) return [];
    if (typeof value === 'string' && SAMPLER_KEY.test(value)) {
      return document.documentsAt(path, value).flatMap((inner) => samplersIn(inner, true, depth));
    }
    if (typeof value !== 'object' || value === null || seen.has(value)) return [];
    seen.add(value);
    if (!isMap(value)) return (value as unknown[]).flatMap((item, index) => search(item, [...path, index]));
    if (path.at(-2) === 'configs' && 'tail_sampling' in value) {
      const problem = `This is the format of Grafana Agent's static mode. ${REWRITE}`;
      throw new InvalidInputError(`${placeOf([...path, 'tail_sampling'])}: ${problem}`);
    }
    const own = under(value.processors, [...path, 'processors'], value);
    const keys = own.length > 0 ? [] : Object.keys(value).filter((key) => !PASSED_OVER.includes(key));
    return [...own, ...keys.flatMap((key) => search(value[key], [...path, key]))];
  }

  const { root } = document;
  if (!isMap(root)) return [];
  const atTop = 'policies' in root ? [] : under(root, [], { processors: root });
  return atTop.length > 0 ? atTop : search(root, []);
}

/** A file that names no sampler must be its settings, or its list of policies. */
function bareSettingsIn(documents: ConfigDocument[], name: string): Found {
  const [document, second] = documents;
  if (!document) throw new InvalidInputError(`${name}: The file holds no policies.`);
  const { root } = document;
  if (isMap(root) && !('policies' in root || 'decision_wait' in root)) {
    throw new InvalidInputError(
      COLLECTOR_KEYS.some((key) => key in root)
        ? `${document.placeOf(['processors'])}: processors has no tail_sampling processor.`
        : `${name}: The file holds no policies: it has neither "policies" at the top nor a tail_sampling processor.`,
    );
  }
  if (second) throw new InvalidInputError(`${second.placeOf([])}: The file holds a second document.`);
  return {
    document,
    settings: isMap(root) ? root : { policies: root },
    path: [],
    placeOf: (path) => document.placeOf(isMap(root) ? path : path.slice(1)),
    collector: {},
    isAmongOthers: false,
  };
}

function chooseAmong(found: Found[]): Found {
  const inUse = found.filter((block) => useOf(block) === 'used');
  const choice = inUse.length > 0 ? inUse : found;
  const [first, second] = choice;
  if (!second) return first!;
  const list = choice.slice(0, 8).map(({ path, placeOf }) => `${quote(spellPath(path))} at ${placeOf(path)}`);
  const problem = `The file has several tail samplers: ${list.join(', ')}. Keep one, or use just one in a pipeline.`;
  throw new InvalidInputError(`${second.placeOf(second.path)}: ${problem}`);
}
