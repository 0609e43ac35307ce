"""How tables and plots name things. A user's text stays text, unless it is ``Math``."""

import re
from collections.abc import Callable, Iterable

_WORDS = {"snr": "SNR", "ar": "AR coefficient", "ma": "MA coefficient", "var": "variance"}
_WORDS |= {"db": "(dB)", "dof": "degrees of freedom", "forgetting": "forgetting factor"}
_FORMULA = re.compile(r"((?<!\\)\$.+?(?<!\\)\$)")


class Math(str):
    r"""A name or a label in which the text between dollar signs is mathematics, as in TeX.

    Plots, LaTeX, Markdown and notebooks typeset it. It equals the plain string, so either finds a
    filter in a study. Write ``\$`` for a dollar sign.

    >>> filters = {asp.Math(r"$\ell_1$"): asp.ZALMS()}
    >>> study = asp.monte_carlo(filters, asp.SystemIdentification(2), trials=2, steps=9)
    >>> print(study.summary("latex", ["diverged"]).splitlines()[4])
    $\ell_1$ & $0$ \\
    """

    def __new__(cls, text: str) -> "Math":
        if not isinstance(text, str) or len(re.findall(r"(?<!\\)\$", text)) % 2:
            raise ValueError(rf"Math needs text whose dollar signs come in pairs, got {text!r}.")
        return super().__new__(cls, text)


def in_words(setting: object) -> str:
    return setting if isinstance(setting, str) else f"{setting:g}"


def spelt_out(name: str) -> str:
    """A setting's name as a reader would say it."""
    return " ".join(_WORDS.get(word, word) for word in re.split(r"[._]", name))


def capitalised(words: str) -> str:
    return words if isinstance(words, Math) else words[:1].upper() + words[1:]


def joined(parts: Iterable[str], between: str = "") -> str:
    parts = list(parts)
    if not any(isinstance(part, Math) for part in parts):
        return between.join(parts)
    return Math(between.join(x if isinstance(x, Math) else x.replace("$", r"\$") for x in parts))


def marked_up(label: str, text: Callable[[str], str], formula: Callable[[str], str] = str) -> str:
    """One line, with each piece through the function for its kind."""
    line = " ".join(label.split())
    if not isinstance(label, Math):
        return text(line)
    pieces = enumerate(_FORMULA.split(line))
    return "".join(formula(x) if i % 2 else text(x.replace(r"\$", "$")) for i, x in pieces)
