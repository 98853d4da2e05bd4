interface Node<Value> {
  piece: Buffer | undefined;
  value: Value | undefined;
  /** The pieces that have followed this one, by a hash of their bytes or, where another has that, by the bytes. */
  next: Map<number | string, Node<Value>>;
  last: Node<Value> | undefined;
}

/** A hash reads about this many bytes, spread over the piece. */
const HASHED_BYTES = 48;

/** Makes a value once for each distinct list of pieces. Each block has its own copy of them. */
export class ByPieces<Value> {
  readonly #make: (pieces: readonly Buffer[]) => Value;
  readonly #root = newNode<Value>(undefined);

  constructor(make: (pieces: readonly Buffer[]) => Value) {
    this.#make = make;
  }

  of(pieces: readonly Buffer[]): Value {
    let node = this.#root;
    for (const piece of pieces) {
      node = node.last = node.last?.piece === piece ? node.last : find(node.next, piece);
      // The other spans of this block have this very buffer.
      node.piece = piece;
    }
    return (node.value ??= this.#make(pieces));
  }
}

function find<Value>(nodes: Node<Value>['next'], piece: Buffer): Node<Value> {
  let key: number | string = hashOf(piece);
  let node = nodes.get(key);
  if (node && !node.piece!.equals(piece)) node = nodes.get((key = piece.toString('latin1')));
  if (!node) nodes.set(key, (node = newNode(piece)));
  return node;
}

function newNode<Value>(piece: Buffer | undefined): Node<Value> {
  return { piece, value: undefined, next: new Map(), last: undefined };
}

function hashOf(piece: Buffer): number {
  let hash = piece.length;
  const step = Math.ceil(piece.length / HASHED_BYTES);
  for (let at = 0; at < piece.length; at += step) hash = (Math.imul(hash, 31) + piece[at]!) | 0;
  return hash & 0x3fffffff;
}
