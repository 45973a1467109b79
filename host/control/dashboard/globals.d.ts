// The libraries come as plain scripts, and the API's types from its OpenAPI description.
declare const preactHooks: typeof import("preact/hooks");
declare const LAND: string;

type Api = import("./node_modules/.api").components["schemas"];
type Paths = import("./node_modules/.api").paths;
type Children = import("preact").ComponentChildren;

/** What each route under /api/v1/ returns to a method. */
type Replies<Method extends string> = {
  [Path in keyof Paths as Path extends `/api/v1/${infer Route}` ? Route : never]: Paths[Path] extends {
    [Key in Method]: { responses: { 200: { content: { "application/json": infer Reply } } } };
  }
    ? Reply
    : never;
};

type Query = Record<string, string | number | null | undefined>;
