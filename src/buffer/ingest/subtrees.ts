import type { StorableSpan } from '../../store/encoding/members.js';
import type { Subtree } from '../../store/encoding/arrivals.js';

export interface LinkedSpan extends StorableSpan {
  /** The stored id of the span whose segment this one joins; null for a root. */
  link: string | null;
}

/** Groups one trace's spans, given by stored id, under their highest ancestor that the batch knows of. */
export function groupIntoSubtrees<Span extends LinkedSpan>(spans: ReadonlyMap<string, Span>): Subtree<Span>[] {
  const subtreeOf = new Map<string, Subtree<Span>>();
  const subtrees: Subtree<Span>[] = [];

  for (const start of spans.keys()) {
    if (subtreeOf.has(start)) continue;

    // The walk upward collects a path. It ends at a root, at a missing span, or at an id that was visited before.
    const path: Subtree<Span> = { top: start, hasRoot: false, isCycle: false, spans: [] };
    let met: Subtree<Span> | undefined;
    while (!(met = subtreeOf.get(path.top))) {
      subtreeOf.set(path.top, path);
      const span = spans.get(path.top);
      if (!span) break;
      path.spans.push(span);
      path.hasRoot = span.link === null;
      if (span.link === null) break;
      path.top = span.link;
    }

    // A path that meets itself is a cycle, and a subtree like any other.
    if (!met || met === path) {
      path.isCycle = met === path;
      subtrees.push(path);
      continue;
    }
    for (const span of path.spans) {
      subtreeOf.set(span.storedId, met);
      met.spans.push(span);
    }
  }
  return subtrees;
}
