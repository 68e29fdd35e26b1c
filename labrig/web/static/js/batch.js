// Which fields of a step are taken together, and how.

const howTaken = (field) => (field.readout ? "meter" : ["lap", "stopwatch"].includes(field.kind) ? "watch" : "typed");

/** The next fields of a way that are taken alike: typed ones all together, and those of meters one to a channel. */
export function nextBatch(way) {
  const open = way.filter((field) => field.answer === null && field.waiting === undefined);
  const how = open.length ? howTaken(open[0]) : "none";
  const fields = [];
  for (const field of open) {
    const clashes = fields.some((other) => how === "watch" || (how === "meter" && other.readout === field.readout));
    if (howTaken(field) !== how || clashes) break;
    fields.push(field);
  }
  return { how, fields };
}

/** For each way, the fields that tell it from the others: [the first one's name, their titles]. */
export function wayNames(ways) {
  return ways.map((way) => {
    const own = way.filter((field) => !ways.every((other) => other.some(({ name }) => name === field.name)));
    const named = own.length ? own : way;
    const last = named.length > 1 && named.at(-1).name.match(/_(\d+)$/)?.[1];
    return [
      named.map((field) => field.name).join(),
      last ? `${named[0].title}–${last}` : named.map((field) => field.title).join(", "),
    ];
  });
}
