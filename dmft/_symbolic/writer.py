"""The steps of a program as Python functions: one for the whole, and one for the inside of each binder."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from dmft._symbolic.printer import Backend, code
from dmft._symbolic.program import Binder


class Writer:
    """Puts each step in the outermost function that can compute it. `steps` are in order of use."""

    def __init__(self, inputs: Sequence[Symbol], steps: Mapping[Symbol, Expr], backend: Backend) -> None:
        #: The imports and the functions that what was written so far calls.
        self.definitions: list[str] = []
        self._steps, self._backend = steps, backend
        self._used: dict[Symbol, set[Symbol]] = {}
        binders = {symbol: step for symbol, step in steps.items() if isinstance(step, Binder)}
        bound = dict.fromkeys(step.variable for step in binders.values())
        self._places = {
            symbol: index for index, symbol in enumerate(dict.fromkeys((*inputs, *steps, *bound)))
        }
        self.names = {symbol: f"x{index}" for symbol, index in self._places.items()}
        # For each step, the bound variables that it depends on, and how many shared calls must precede it.
        self._variables = {variable: {variable} for variable in bound}
        self._ranks: dict[Symbol, int] = {}
        for symbol, step in steps.items():
            self._ranks[symbol] = max((self._ranks.get(used, 0) for used in step.free_symbols), default=0)
            if isinstance(step, Binder):
                inside = self._depends_on(step.inside) - {step.variable}
                self._variables[symbol] = inside | self._depends_on(step.outside)
                if step.is_shared:
                    self._ranks[symbol] += 1
            else:
                self._variables[symbol] = self._depends_on([step])

    def body(self, known: Iterable[Symbol], outputs: Sequence[Expr]) -> list[str]:
        """Return the lines that compute `outputs` from what is `known`, and return them."""
        done, lines = set(known), []
        calls: dict[Hashable, list[Symbol]] = {}
        for symbol in self._reached(outputs, done):
            calls.setdefault(self._call_of(symbol), []).append(symbol)

        def write(symbol: Symbol) -> None:
            together = calls[self._call_of(symbol)]
            done.update(together)
            for used in self._sorted(used for each in together for used in self._uses(each)):
                if used not in done:
                    write(used)
            if isinstance(step := self._steps[symbol], Binder):
                lines.append(f"{self._listed(together)}= {self._call([self._steps[s] for s in together])}")
            else:
                lines.append(f"{self.names[symbol]} = {code(step, self.names, self._backend)}")

        for first, *_ in calls.values():
            if first not in done:
                write(first)
        return [*lines, f"return ({self._listed(outputs)})"]

    def _call(self, binders: Sequence[Binder]) -> str:
        first, inside = binders[0], [part for binder in binders for part in binder.inside]
        arguments = [first.variable, *self._captured(inside, first.variable)]
        lines = self.body(arguments, inside)
        line = f"from {first.modules[self._backend]} import {first.routine}\n"
        if line not in self.definitions:
            self.definitions.insert(0, line)
        name = f"f{len(self.definitions)}"
        self.definitions.append(definition(f"{name}({self._listed(arguments)})", lines))
        if any(self._call_of(symbol) != symbol for symbol in self._reached(inside, set(arguments))):
            self.definitions.append(f"{name}.holds_averages = True\n")
        return f"{first.routine}({name}, ({self._listed(first.outside)}), ({self._listed(arguments[1:])}))"

    def _call_of(self, symbol: Symbol) -> Hashable:
        step = self._steps[symbol]
        if isinstance(step, Binder) and step.is_shared:
            return step.routine, step.variable, step.outside, self._ranks[symbol]
        return symbol

    def _uses(self, symbol: Symbol) -> set[Symbol]:
        """Return what must be known, in the function that holds it, before a step is computed."""
        if symbol not in self._used:
            step = self._steps[symbol]
            if isinstance(step, Binder):
                self._used[symbol] = _symbols(step.outside).union(self._captured(step.inside, step.variable))
            else:
                self._used[symbol] = step.free_symbols
        return self._used[symbol]

    def _reached(self, outputs: Iterable[Expr], known: set[Symbol]) -> list[Symbol]:
        reached: set[Symbol] = set()
        waiting = _symbols(outputs)
        while waiting := waiting - known - reached:
            reached |= waiting
            waiting = set().union(*map(self._uses, waiting))
        return self._sorted(reached)

    def _captured(self, inside: Iterable[Expr], variable: Symbol) -> list[Symbol]:
        """Return what the expressions use that does not depend on their variable."""
        seen, waiting = {variable}, _symbols(inside)
        while waiting := waiting - seen:
            seen |= waiting
            waiting = set().union(*(self._uses(s) for s in waiting if variable in self._variables.get(s, ())))
        return self._sorted(symbol for symbol in seen if variable not in self._variables.get(symbol, ()))

    def _depends_on(self, expressions: Iterable[Expr]) -> set[Symbol]:
        return set().union(*(self._variables.get(symbol, ()) for symbol in _symbols(expressions)))

    def _sorted(self, symbols: Iterable[Symbol]) -> list[Symbol]:
        return sorted(set(symbols), key=self._places.__getitem__)

    def _listed(self, expressions: Iterable[Expr]) -> str:
        return "".join(f"{code(each, self.names, self._backend)}, " for each in expressions)


def definition(signature: str, lines: Iterable[str]) -> str:
    """Return the source of a function."""
    return f"def {signature}:\n" + "".join(f"    {line}\n" for line in lines)


def _symbols(expressions: Iterable[Expr]) -> set[Symbol]:
    return set().union(*(sympy.S(expression).free_symbols for expression in expressions))
