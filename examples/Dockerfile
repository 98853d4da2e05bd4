# The gateway as an image. From the repository's root:
#
#   docker build --file examples/Dockerfile --tag spans-buffer .
#   docker run -p 4317:4317 -p 4318:4318 -e REDIS_URL -e SPANS_BUFFER_BEARER_TOKEN spans-buffer
FROM node:22-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY lua lua
COPY src src
RUN node scripts/build.mjs && npm prune --omit=dev --ignore-scripts

FROM node:22-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
# The image's "node" user, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
EXPOSE 4317 4318
# No shell and no npx in between, so that SIGTERM reaches the gateway.
ENTRYPOINT ["node", "dist/cli/main.js"]
CMD ["serve", "--host", "0.0.0.0", "--grpc-port", "4317"]
