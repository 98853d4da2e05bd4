import { type Command, Option } from 'commander';
import { readCredentials } from '../adapters/otlp-sink/credentials.js';
import { splitHeader } from '../adapters/otlp-sink/headers.js';
import { type OtlpSinkOptions, resolveSinkSettings, SINK_DEFAULTS } from '../adapters/otlp-sink/options.js';
import { InvalidOptionError } from '../errors.js';
import { flagOf, parseNumber } from './buffer-flags.js';

export interface ForwardFlags {
  forward?: string;
  forwardProtocol?: 'http' | 'grpc';
  forwardHeader?: string[];
  forwardHeadersFile?: string;
  forwardCaFile?: string;
  forwardCertFile?: string;
  forwardKeyFile?: string;
  forwardCompression?: 'gzip' | 'none';
  forwardMaxRequestBytes?: number;
  forwardConcurrency?: number;
  forwardTimeoutMs?: number;
}

const HEADERS_VARIABLE = 'SPANS_BUFFER_FORWARD_HEADERS';

/** The flag of each of the sink's options. */
const FLAGS = {
  url: 'forward',
  protocol: 'forwardProtocol',
  headers: 'forwardHeader',
  headersFile: 'forwardHeadersFile',
  caFile: 'forwardCaFile',
  certFile: 'forwardCertFile',
  keyFile: 'forwardKeyFile',
  compression: 'forwardCompression',
  maxRequestBytes: 'forwardMaxRequestBytes',
  concurrency: 'forwardConcurrency',
  timeoutMs: 'forwardTimeoutMs',
} as const;

export function addForwardFlags(command: Command): Command {
  const numeric = (name: 'maxRequestBytes' | 'concurrency' | 'timeoutMs', meaning: string): Option =>
    new Option(`${flagOf(FLAGS[name])} <n>`, `${meaning} (default: ${SINK_DEFAULTS[name]})`).argParser(parseNumber);
  const url = new Option('--forward <url>', 'send segments to this OTLP back end, and print none');
  return command
    .optionsGroup('Forwarding:')
    .addOption(url.conflicts(['format', 'json']))
    .addOption(new Option('--forward-protocol <name>', 'http unless given').choices(['http', 'grpc']))
    .option(
      '--forward-header <name=value>',
      `send this header; repeat it for more (env: ${HEADERS_VARIABLE})`,
      (header: string, earlier: string[] = []) => [...earlier, header],
    )
    .option('--forward-headers-file <path>', 'send the headers in this file, which is read again when it changes')
    .option('--forward-ca-file <path>', 'trust the certificates in this PEM file')
    .option('--forward-cert-file <path>', 'present the client certificate in this PEM file')
    .option('--forward-key-file <path>', "that certificate's key")
    .addOption(new Option('--forward-compression <how>', 'gzip unless given').choices(['gzip', 'none']))
    .addOption(numeric('maxRequestBytes', 'the largest request, before compression'))
    .addOption(numeric('concurrency', 'requests under way at once'))
    .addOption(numeric('timeoutMs', 'how long a request may take'))
    .optionsGroup('Options:');
}

/** Gives nothing without `--forward`. Refuses bad flags, and names them as flags. */
export function sinkOptionsOf(flags: ForwardFlags): OtlpSinkOptions | undefined {
  if (flags.forward === undefined) {
    const stray = Object.values(FLAGS).find((flag) => flags[flag] !== undefined);
    if (stray) throw new InvalidOptionError(stray, 'needs --forward.');
    return undefined;
  }
  const options = {
    url: flags.forward,
    protocol: flags.forwardProtocol,
    headers: Object.fromEntries([...headersInEnvironment(), ...(flags.forwardHeader ?? []).map(parseHeader)]),
    headersFile: flags.forwardHeadersFile,
    caFile: flags.forwardCaFile,
    certFile: flags.forwardCertFile,
    keyFile: flags.forwardKeyFile,
    compression: flags.forwardCompression,
    maxRequestBytes: flags.forwardMaxRequestBytes,
    concurrency: flags.forwardConcurrency,
    timeoutMs: flags.forwardTimeoutMs,
  };
  try {
    readCredentials(resolveSinkSettings(options));
    return options;
  } catch (error) {
    if (!(error instanceof InvalidOptionError)) throw error;
    const source = error.option === 'headers' ? `or ${HEADERS_VARIABLE} ` : '';
    const problem = source + error.message.slice(error.option.length + 1);
    throw new InvalidOptionError(FLAGS[error.option as keyof typeof FLAGS], problem);
  }
}

/** In the form of OTEL_EXPORTER_OTLP_HEADERS: pairs between commas, with percent-encoded values. */
function headersInEnvironment(): [string, string][] {
  const pairs = (process.env[HEADERS_VARIABLE] ?? '').split(',').filter((pair) => pair.trim() !== '');
  const decode = (value: string): string =>
    value.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return pairs.map(parseHeader).map(([name, value]) => [name, decode(value)]);
}

// Not in the flag's parser, because commander would print the value with the error.
function parseHeader(text: string): [string, string] {
  const header = splitHeader(text);
  if (header) return header;
  throw new InvalidOptionError('forwardHeader', `and ${HEADERS_VARIABLE} take a name and its value, as in x-key=a1b2.`);
}
