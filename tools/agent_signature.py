"""Gives the API reference the arguments of `Agent`, whose compiled constructor shows none. mkdocs.yml loads it."""

import inspect
from typing import Any

import griffe

from pacer import Agent


class AgentSignature(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **kwargs: Any) -> None:
        if pkg.name == "pacer":
            constructor = pkg["_core.Agent.__init__"]
            constructor.docstring, constructor.parameters = None, griffe.Parameters(griffe.Parameter("self"))
            for name, own in inspect.signature(Agent).parameters.items():
                kind = griffe.ParameterKind[own.kind.name.lower()]
                constructor.parameters.add(griffe.Parameter(name, kind=kind, default=repr(own.default)))
