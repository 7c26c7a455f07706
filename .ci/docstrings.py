"""How the API reference reads docstrings; mkdocs.yml names this file."""

from itertools import groupby

import griffe


class SharedEntries(griffe.Extension):
    """Keep an entry such as ``link, family`` whole, and leave the defaults to the signature.

    Griffe repeats such an entry for each name, with the type and the default of the first. It also
    takes the first of several choices for the default.
    """

    def on_object(self, *, obj: griffe.Object, **kwargs: object) -> None:
        if obj.docstring is None:
            return
        for section in obj.docstring.parsed:
            if isinstance(section, griffe.DocstringSectionParameters):
                entries = groupby(section.value, key=lambda parameter: parameter.description)
                section.value = [joined(list(parameters)) for _, parameters in entries]


def joined(parameters: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    first = parameters[0]
    return griffe.DocstringParameter(
        ", ".join(parameter.name for parameter in parameters),
        description=first.description,
        annotation=first.annotation if len(parameters) == 1 else None,
    )
