import { Packr } from 'msgpackr';

/** Plain MessagePack, without the extensions that Redis's cmsgpack cannot read. */
export const msgpack = new Packr({
  useRecords: false,
  variableMapSize: true,
  encodeUndefinedAsNil: true,
  int64AsType: 'number',
});
