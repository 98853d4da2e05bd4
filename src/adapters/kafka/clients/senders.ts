export interface OutgoingMessage {
  key: Buffer | string | null;
  value: Buffer | null;
  headers: Record<string, string>;
}

/** A message, and the two methods of which one hears of its outcome. */
export interface Sending {
  message: OutgoingMessage;
  resolve(): void;
  reject(cause: unknown): void;
}

export interface AnyProducer {
  send(record: never): Promise<unknown>;
  /** A quicker way to send one message, which the producers of `startKafkaConsumer` may have. */
  produce?: (topic: string, sending: Sending) => void;
}

export interface Sender {
  /** Hands the client messages that are to share a request. */
  send(request: Sending[]): void;
  /** Otherwise a failure is that of the whole request, of which the broker may have written some partitions. */
  reportsOnEach: boolean;
}

export function senderOf(producer: AnyProducer, topic: string, compression: number | undefined): Sender {
  const { produce } = producer;
  if (produce) return { send: (request) => request.forEach((one) => produce(topic, one)), reportsOnEach: true };

  // Confluent's producer refuses a record that so much as names `compression`, and alters the messages.
  const settings = compression === undefined ? { topic } : { topic, compression };
  async function sendTogether(request: Sending[]): Promise<void> {
    try {
      await producer.send({ ...settings, messages: request.map(({ message }) => ({ ...message })) } as never);
      for (const sending of request) sending.resolve();
    } catch (cause) {
      for (const sending of request) sending.reject(cause);
    }
  }

  // Confluent's producer joins concurrent sends into a request by itself.
  return 'dependentAdmin' in producer
    ? { send: (request) => request.forEach((one) => void sendTogether([one])), reportsOnEach: true }
    : { send: (request) => void sendTogether(request), reportsOnEach: false };
}
