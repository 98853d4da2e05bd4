import type * as Prebuilt from '@toondepauw/node-zstd';
import { SpansBufferError } from '../errors.js';
import { importNative } from './native.js';

/** zstd with one dictionary, or none. */
export interface Codec {
  /** Writes a frame into `target`, which has room for `compressBound(source.length)` bytes, and returns its size. */
  compress(source: Buffer, target: Buffer): number;
  decompress(frame: Buffer, size: number): Buffer;
}

export type Zstd = (dictionary?: Buffer) => Codec;

/** Higher levels take longer and save little. */
const LEVEL = 1;

export function compressBound(size: number): number {
  return size + (size >>> 7) + 128;
}

/** The part of zstd-napi that is used here. Its own types are missing wherever its optional install failed. */
interface Napi {
  CCtx: new () => {
    compress(target: Buffer, source: Buffer, level: number): number;
    compressUsingCDict(target: Buffer, source: Buffer, dictionary: object): number;
  };
  DCtx: new () => {
    decompress(target: Buffer, frame: Buffer): number;
    decompressUsingDDict(target: Buffer, frame: Buffer, dictionary: object): number;
  };
  CDict: new (dictionary: Buffer, level: number) => object;
  DDict: new (dictionary: Buffer) => object;
}

function fromNapi({ CCtx, DCtx, CDict, DDict }: Napi): Zstd {
  const compressor = new CCtx();
  const decompressor = new DCtx();
  return (dictionary) => {
    let forWriting: object | undefined;
    let forReading: object | undefined;
    return {
      compress: (source, target) =>
        dictionary
          ? compressor.compressUsingCDict(target, source, (forWriting ??= new CDict(dictionary, LEVEL)))
          : compressor.compress(target, source, LEVEL),
      decompress(frame, size) {
        const target = Buffer.allocUnsafe(size);
        const written = dictionary
          ? decompressor.decompressUsingDDict(target, frame, (forReading ??= new DDict(dictionary)))
          : decompressor.decompress(target, frame);
        return written === size ? target : target.subarray(0, written);
      },
    };
  };
}

function fromPrebuilt({ Encoder, Decoder }: typeof Prebuilt): Zstd {
  return (dictionary) => {
    let encoder: Prebuilt.Encoder | undefined;
    let decoder: Prebuilt.Decoder | undefined;
    return {
      compress: (source, target) => (encoder ??= new Encoder(LEVEL, dictionary)).encodeSync(source).copy(target),
      decompress: (frame) => (decoder ??= new Decoder(dictionary)).decodeSync(frame),
    };
  };
}

/** Both write standard frames. The first is faster; the second needs no install script. */
export const BINDINGS = {
  'zstd-napi': async (): Promise<Zstd> => fromNapi(await importNative('zstd-napi/binding.js')),
  '@toondepauw/node-zstd': async (): Promise<Zstd> => fromPrebuilt(await loadPrebuiltZstd()),
};

export const NO_BINDING = 'No zstd binding loads here. Install @toondepauw/node-zstd where this program can import it.';

/** The binding that every install has, since it needs no install script. */
export function loadPrebuiltZstd(): Promise<typeof Prebuilt> {
  return importNative<typeof Prebuilt>('@toondepauw/node-zstd').catch((cause: unknown) => {
    throw new SpansBufferError('NO_ZSTD', NO_BINDING, { cause });
  });
}

let loading: Promise<Zstd | null> | undefined;

export function loadZstd(): Promise<Zstd | null> {
  return (loading ??= BINDINGS['zstd-napi']()
    .catch(BINDINGS['@toondepauw/node-zstd'])
    .catch(() => null));
}
