export * from '../../scripts/redis.js';
