// The tree that a condition is parsed into. `at` is an offset in its text.
import type { Comparator, Value } from './values.js';

export type Operator = '+' | '-' | '*' | '/';

export interface PathNode {
  type: 'path';
  at: number;
  /** As in `resource.attributes`. */
  name: string;
  keys: Node[];
}

export interface Argument {
  at: number;
  name: string | undefined;
  value: Node;
}

export interface CallNode {
  type: 'call';
  at: number;
  name: string;
  args: Argument[];
  keys: Node[];
}

/** A run of operators of one rank is a list, so only brackets make the tree deeper. */
export type Node =
  | PathNode
  | CallNode
  | { type: 'literal'; at: number; value: Value }
  | { type: 'enum'; at: number; name: string }
  | { type: 'list'; at: number; items: Node[] }
  | { type: 'map'; at: number; keys: string[]; items: Node[] }
  | { type: 'minus'; at: number; operand: Node }
  | { type: 'arithmetic'; at: number; operands: Node[]; operators: Operator[] }
  | { type: 'comparison'; at: number; left: Node; comparator: Comparator; right: Node }
  | { type: 'not'; at: number; operand: Node }
  | { type: 'and' | 'or'; at: number; operands: Node[] };
