"""Seeded, type-directed random expressions, evaluated in batches by both tools."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

from . import process

BATCH = 100
ILL_TYPED_SHARE = 0.08
ANALYSIS_ERROR = 8

# A type is an atom, ("list", T) or ("map", T). "any" is a fresh choice wherever it is needed.
STR, NUM, BOOL, ANY = "str", "num", "bool", "any"
WORDS = ["", "a", "b", "Z", "10", "9", "a b", "it's", "$x", "\\", '"', "\n", "é", "日本", ".o", "-"]
PATHS = ["a", "a/b", "a/b.c", "./a", "a//b", "a/", ".", "..", "../a", "a/../b", ".rc", "x.tar.gz", "/a/b", "d.e/f"]
# Small multiples of powers of two: sums and products stay exact, and print in one way only.
NUMBERS = [0, 1, 2, 3, -1, -2, 10, 0.5, 1.5, 2.5, -0.5, 0.25]
NAMES = ["x", "y", "z", "_", "$1", "$2", "$_"]


def call(construct, *positional, **keywords):
    numbered = {f"${index + 1}": value for index, value in enumerate(positional)}
    return {"type": construct, **numbered, **keywords}


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice

    def some(self, make, most=3):
        return [make() for _ in range(self.random.randint(0, most))]

    def maybe(self, **keywords):
        return {key: value for key, value in keywords.items() if self.random.random() < 0.7}

    def binder(self, key, default):
        """A variable name, and the keyword that selects it (none for the default name)."""
        name = self.pick([default, *NAMES])
        return name, {} if name == default else {key: name}

    def type(self, depth=2):
        if depth and self.random.random() < 0.55:
            return self.pick(["list", "map"]), self.type(depth - 1)
        return self.pick([STR, STR, STR, NUM, BOOL, ANY])

    def data(self, kind):
        if kind == ANY:
            return self.pick([None, self.data(self.type(1))])
        if isinstance(kind, str):
            choices: dict[str, list] = {STR: WORDS + PATHS, NUM: NUMBERS, BOOL: [True, False]}
            return self.pick(choices[kind])
        items = self.some(lambda: self.data(kind[1]))
        return items if kind[0] == "list" else {self.data(STR): item for item in items}

    def expression(self, kind, scope, depth):
        if depth <= 0:
            names = [name for name, bound in scope.items() if bound == kind]
            if names and self.random.random() < 0.7:
                return call("var", name=self.pick(names))
            value = self.data(kind)
            return call("'", value) if isinstance(value, (list, dict)) else value

        def sub(wanted, bound=()):
            return self.expression(wanted, {**scope, **dict(bound)}, depth - self.pick([1, 1, 2]))

        if self.random.random() < 0.3:
            return self.pick(self.control(kind, sub))()
        if kind == ANY:
            makers = self.anything(sub)
        elif isinstance(kind, str):
            makers = self.atoms(sub)[kind]
        else:
            makers = (self.lists if kind[0] == "list" else self.maps)(kind[1], sub)
        return self.pick(makers)()

    def control(self, kind, sub):
        """Constructs that can yield any type."""

        def let():
            bound: dict[str, object] = {}
            bindings = []
            for name in self.some(lambda: self.pick(NAMES)):
                chosen = self.pick([kind, self.type(1)])
                bindings.append([name, sub(chosen, bound)])
                bound[name] = chosen
            return call("let*", bindings=bindings, body=sub(kind, bound))

        def foldl():
            item = self.type(1)
            (name, first), (accumulator, second) = self.binder("var", "_"), self.binder("accum_var", "$1")
            if name == accumulator:
                return sub(kind)
            return call(
                "foldl",
                range=sub(("list", item)),
                start=sub(kind),
                **first,
                **second,
                body=sub(kind, {name: item, accumulator: kind}),
            )

        def check():
            name, keyword = self.binder("var", "_")
            return call("assert", sub(kind), **keyword, predicate=call("or", [sub(ANY, {name: kind}), True]))

        return [
            let,
            let,
            foldl,
            check,
            lambda: call("var", name="unset", default=sub(kind)),
            lambda: call("if", cond=sub(ANY), then=sub(kind), **{"else": sub(kind)}),
            lambda: call("if", cond=[None], then=sub(kind), **{"else": call("fail")}),
            lambda: call("cond", cond=self.some(lambda: [sub(ANY), sub(kind)]), default=sub(kind)),
            lambda: call(
                "case", expr=sub(STR), default=sub(kind), case=dict(self.some(lambda: (self.data(STR), sub(kind))))
            ),
            lambda: call(
                "case*",
                expr=sub(BOOL),
                default=sub(kind),
                case=self.some(lambda: [sub(self.pick([BOOL, ANY])), sub(kind)]),
            ),
            lambda: call("lookup", key=sub(STR), map=sub(("map", kind)), default=sub(kind)),
            lambda: call(
                "[]", list=sub(("list", kind)), default=sub(kind), index=self.pick([*NUMBERS, "0", "1", "-1", "7"])
            ),
            lambda: call("context", sub(kind), msg=call("fail")),
            lambda: call("`", call(",", sub(kind))),
        ]

    def anything(self, sub):
        return [
            lambda: sub(self.type()),
            lambda: sub(self.type()),
            lambda: call("if", cond=sub(ANY), **self.maybe(then=sub(ANY))),
            lambda: call("lookup", key=sub(STR), map=sub(("map", ANY))),
            lambda: call("`", {"k": [call(",@", sub(("list", ANY))), call(",", sub(ANY))]}),
            lambda: call("env", vars=self.some(lambda: self.pick(NAMES))),
        ]

    def atoms(self, sub):
        strings, kind = ("list", STR), self.type(1)
        return {
            STR: [
                lambda: call("join", sub(strings), **self.maybe(separator=sub(STR))),
                lambda: call("join_cmd", sub(strings)),
                lambda: call("json_encode", sub(ANY)),
                lambda: call("basename", sub(STR)),
                lambda: call("change_ending", sub(STR), **self.maybe(ending=self.pick(WORDS))),
                lambda: call(
                    "escape_chars",
                    sub(STR),
                    **self.maybe(chars=self.pick(["a", "/.", "\\\"'", "$ b"]), escape_prefix=sub(STR)),
                ),
                lambda: call("concat_target_name", sub(STR), sub(self.pick([STR, strings]))),
                lambda: call("assert_non_empty", call("join", [sub(STR), "!"])),
            ],
            NUM: [
                lambda: call(self.pick("+*"), self.some(lambda: sub(NUM), 2)),
                lambda: call("+", sub(("list", NUM))),
                lambda: call("length", sub(("list", kind))),
            ],
            BOOL: [
                lambda: call("==", sub(kind), sub(kind)),
                lambda: call("not", sub(ANY)),
                lambda: call(self.pick(["and", "or"]), sub(("list", kind))),
            ],
        }

    def lists(self, item, sub):
        same, other = ("list", item), self.type(1)

        def loop(construct, ranges, *variables):
            bound, keywords = {}, {}
            for key, default, kind in variables:
                name, keyword = self.binder(key, default)
                if name in bound:
                    return sub(same)
                bound[name] = kind
                keywords.update(keyword)
            return call(
                construct, **{key: sub(kind) for key, kind in ranges.items()}, **keywords, body=sub(item, bound)
            )

        makers = [
            lambda: self.some(lambda: sub(item), 4),
            lambda: [sub(item), sub(item)],
            lambda: call("++", sub(("list", same))),
            lambda: call(self.pick(["nub_left", "nub_right", "reverse"]), sub(same)),
            lambda: call("values", sub(("map", item))),
            lambda: call("`", [call(",@", sub(same)), call(",", sub(item))]),
            lambda: loop("foreach", {"range": ("list", other)}, ("var", "_", other)),
            lambda: loop("foreach_map", {"range": ("map", other)}, ("var_key", "_", STR), ("var_val", "$_", other)),
            lambda: loop(
                "zip_with", {"range_1": ("list", other), "range_2": same}, ("var_1", "$1", other), ("var_2", "$2", item)
            ),
        ]
        if item == STR:
            makers += [
                lambda: call("keys", sub(("map", other))),
                lambda: call("range", self.pick([*NUMBERS, "3", "0", None, True, []])),
                lambda: call("concat_target_name", sub(same), sub(STR)),
            ]
        return makers

    def maps(self, item, sub):
        same = ("map", item)
        makers = [
            lambda: call("empty_map"),
            lambda: call("singleton_map", key=sub(STR), value=sub(item)),
            lambda: call("map_union", sub(("list", same))),
            lambda: call("disjoint_map_union", self.some(lambda: sub(same), 2)),
            lambda: call("enumerate", sub(("list", item))),
            lambda: call("zip_map", range_key=sub(("list", STR)), range_val=sub(("list", item))),
            lambda: call("to_subdir", sub(same), **self.maybe(subdir=self.pick(PATHS), flat=sub(BOOL))),
            lambda: call("from_subdir", sub(same), **self.maybe(subdir=self.pick(["a", ".", "a/b"]))),
        ]
        return makers + [lambda: call("set", sub(("list", STR)))] * (item == BOOL)

    def ill_typed(self):
        """An expression with one error at a place that is certain to be evaluated."""

        def sub(*kinds):
            return self.expression(self.pick(kinds), {}, 2)

        strings, table = ("list", STR), ("map", STR)
        needs_list = [
            "++",
            "+",
            "*",
            "nub_left",
            "nub_right",
            "reverse",
            "length",
            "enumerate",
            "set",
            "map_union",
            "disjoint_map_union",
            "join_cmd",
        ]
        needs_entries = ["++", "set", "map_union", "disjoint_map_union", "join", "join_cmd"]
        bad = self.pick(
            [
                lambda: call(self.pick(needs_list), sub(NUM, BOOL, table)),
                lambda: call(self.pick(needs_entries), [sub(NUM, BOOL)]),
                lambda: call(self.pick("+*"), [sub(NUM), sub(STR, BOOL)]),
                lambda: call(self.pick(["keys", "values", "to_subdir", "from_subdir"]), sub(STR, strings)),
                lambda: call(self.pick(["basename", "change_ending", "escape_chars"]), sub(NUM, strings)),
                lambda: call(self.pick(["foreach", "foldl"]), range=sub(STR, table), body=1),
                lambda: call("foreach_map", range=sub(STR, strings), body=1),
                lambda: call("zip_with", range_1=[sub(STR)], range_2=sub(STR, table), body=1),
                lambda: call("zip_map", range_key=[sub(NUM)], range_val=[sub(STR)]),
                lambda: call("singleton_map", key=sub(NUM, strings), value=1),
                lambda: call("lookup", key=sub(STR), map=sub(STR, strings)),
                lambda: call("[]", index=0, list=sub(STR, table)),
                lambda: call("case", expr=sub(NUM, BOOL), case={"a": 1}),
                lambda: call("`", [call(",@", sub(STR, table))]),
                lambda: call("assert", sub(STR), predicate=call("not", [0])),
                lambda: call("assert_non_empty", sub(NUM, BOOL)),
                lambda: call("fail", msg=sub(STR)),
            ]
        )()
        return self.pick(
            [
                bad,
                [sub(ANY), bad],
                call("not", bad),
                call("if", cond=bad),
                call("let*", bindings=[["unused", bad]], body=sub(ANY)),
            ]
        )


def evaluate(tool, expressions):
    """Per expression its JSON text, or the exit code if there is none. Failing batches are halved."""
    outcome, values = process.generate(tool, "install", [call("json_encode", e) for e in expressions])
    if values is not None:
        return values
    if len(expressions) == 1:
        return [outcome.exit]
    middle = len(expressions) // 2
    return evaluate(tool, expressions[:middle]) + evaluate(tool, expressions[middle:])


def check(tool, reference, batch, must_fail):
    def show(result):
        return f"{result!r:.200}" if isinstance(result, bytes) else f"no value (exit {result})"

    expressions = [expression for _, expression in batch]
    results = []
    for (index, expression), want, got in zip(
        batch, evaluate(reference, expressions), evaluate(tool, expressions), strict=True
    ):
        problems = []
        if want != ANALYSIS_ERROR and (must_fail or not isinstance(want, bytes)):
            problems = [f"BAD CASE, the reference gives {show(want)} for {json.dumps(expression)}"]
        elif want != got:
            problems = [f"reference {show(want)}, tool {show(got)} for {json.dumps(expression)}"]
        results.append((f"random/{index}", problems))
    return results


def compare(tool, reference, count, seed):
    generator, sound, unsound = Generator(seed), [], []
    for index in range(count):
        if generator.random.random() < ILL_TYPED_SHARE:
            unsound.append((index, generator.ill_typed()))
        else:
            sound.append((index, generator.expression(generator.type(), {}, generator.pick([1, 2, 3, 4]))))
    jobs = [(sound[start : start + BATCH], False) for start in range(0, len(sound), BATCH)]
    jobs += [([entry], True) for entry in unsound]
    with ThreadPoolExecutor(process.THREADS) as pool:
        for results in pool.map(lambda job: check(tool, reference, *job), jobs):
            yield from results
