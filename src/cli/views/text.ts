const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const PLAIN_ASCII = /^[ -~]*$/;
const ZERO_WIDTH = /^[\p{Mark}\p{Cf}]+$/u;
const DOUBLE_WIDTH =
  /^[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff01-\uff60\uffe0-\uffe6\u{20000}-\u{3fffd}]/u;
const graphemes = new Intl.Segmenter();

/** Escapes whatever a terminal would act on rather than show. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Writes one line to standard error. */
export function warn(message: string): void {
  const erase = process.stderr.isTTY ? '\r\x1b[K' : '';
  process.stderr.write(`${erase}${printable(message)}\n`);
}

/** The terminal columns that printable text takes. */
export function widthOf(text: string): number {
  if (PLAIN_ASCII.test(text)) return text.length;
  let width = 0;
  for (const { segment } of graphemes.segment(text)) width += graphemeWidth(segment);
  return width;
}

/** Pads printable text to `width` columns, or cuts it there with an ellipsis. */
export function fit(text: string, width: number): string {
  const needed = widthOf(text);
  if (needed <= width) return text + ' '.repeat(width - needed);
  let kept = '';
  let room = width - 1;
  for (const { segment } of graphemes.segment(text)) {
    if (graphemeWidth(segment) > room) break;
    room -= graphemeWidth(segment);
    kept += segment;
  }
  return `${kept}…${' '.repeat(Math.max(room, 0))}`;
}

function graphemeWidth(grapheme: string): number {
  if (ZERO_WIDTH.test(grapheme)) return 0;
  return DOUBLE_WIDTH.test(grapheme) || grapheme.includes('\ufe0f') ? 2 : 1;
}

export { countOf, formatBytes, formatCount } from '../../counts.js';

export function formatDuration(ms: number): string {
  if (ms < 0) return `-${formatDuration(-ms)}`;
  if (ms < 0.9995) return `${Math.round(ms * 1000)} µs`;
  if (ms < 999.95) return `${ms.toFixed(1)} ms`;
  if (ms < 60_000) return `${(ms / 1000).toFixed(2)} s`;
  if (ms < 3_600_000) return `${(ms / 60_000).toFixed(1)} min`;
  return `${(ms / 3_600_000).toFixed(1)} h`;
}

/** `in 4.20 s`, `1.5 min ago`. */
export function formatRelative(ms: number): string {
  return ms > 0 ? `in ${formatDuration(ms)}` : `${formatDuration(-ms)} ago`;
}
