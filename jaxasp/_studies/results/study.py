"""What a study returns: learning curves, and a table that sums them up."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxasp._core.checks import check_choice, check_instance
from jaxasp._studies.results import choice, datasets, formats, tables
from jaxasp._studies.results.curves import FIGURES, Curves
from jaxasp._studies.results.labels import in_words, joined, spelt_out


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Mapping[str, Curves]):
    """The ``Curves`` of each algorithm, by name. Printing it gives the summary table.

    Attributes:
        trials: How many trials the curves average.
        settings: The algorithms, problem, steps, seed and records, as plain data.
        versions: Those of the libraries that made it.
    """

    _curves: dict[str, Curves]
    trials: int
    settings: dict[str, Any]
    versions: dict[str, str]
    # The objects themselves, for predictions. A loaded study has only their settings.
    _algorithms: Mapping[str, Any] | None = None
    _problem: Any = None
    _code: dict[str, Any] | None = None  # fingerprints of the user's code in those objects
    _problem_axes: int = 0  # how many of a grid's axes are the problem's
    _labels: dict[str, str] = dataclasses.field(default_factory=dict)

    steps = property(lambda self: self.settings["steps"])
    seed = property(lambda self: self.settings["seed"])

    def __getitem__(self, name: str) -> Curves:
        if name not in self._curves:
            raise KeyError(f"No algorithm is named {name!r}. There are: {', '.join(self._curves)}.")
        return self._curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    @property
    def _curve_names(self) -> list[str]:
        """Those with one number for a step, of any filter."""
        return list({name: None for curves in self.values() for name in curves._keys})

    def _check_curve(self, what: str, name: str, *others: str) -> None:
        for curves in (x for x in self.values() if name in x._metrics):
            curves._check_metric(name)
        check_choice(what, name, [*self._curve_names, *others])

    def _setting_label(self, name: str, spelt: bool = True) -> str:
        return self._labels.get(name, spelt_out(name) if spelt else name)

    def _label(self, name: str, settings: Mapping[str, Any], spelt: bool = True) -> str:
        """For a reader, or else for a terminal, where settings have the names that code uses."""

        def stated(setting: str) -> str:
            sign = "=" if not spelt else " = " if setting in self._labels else " "
            words = self._setting_label(setting, spelt), in_words(settings[setting])
            if sign == " " and setting.endswith("_db"):
                return f"{words[0].removesuffix(' (dB)')} {words[1]} dB"
            return joined(words, sign)

        return joined(
            [self._labels.get(name, name), *map(stated, settings)], ", " if spelt else " "
        )

    def _points(self, spelt: bool = False) -> Iterator[tuple[str, tuple[int, ...], str, Curves]]:
        """The name, grid index, label and curves of each single filter."""
        for name, curves in self.items():
            for index, point in curves._points():
                yield name, index, self._label(name, point.settings, spelt), point

    def with_labels(self, labels: Mapping[str, str]) -> "Study":
        """The same study, whose tables and plots use these words, or ``Math``, in place of names.

        A name is that of a filter, a swept setting, a curve, a metric or a figure.
        """
        check_instance("labels", labels, Mapping, '{"step_size": asp.Math(r"$\\mu$")}')
        names = [*self, *(x for own in self.values() for x in (*own.settings, *own._series))]
        for name, label in labels.items():
            check_choice(
                "each name in labels", name, dict.fromkeys([*names, *FIGURES, *tables.OTHERS])
            )
            check_instance(f"labels[{name!r}]", label, str, "some text")
        return dataclasses.replace(self, _labels=self._labels | dict(labels))

    def best(self, name: str, by: str = "mse", *, highest: bool = False) -> Any:
        """The filter at the point of its grid where a figure is lowest, or ``highest``.

        The figure is the steady state of a curve or a metric, ``"misadjustment"``,
        ``"steps_to_converge"``, or the mean of ``"steps_to_recover"``. Points with a diverged trial
        are passed over, and one at the grid's edge gives a warning. For a grid of problems, the
        result is an array with a filter for each.
        """
        return choice.best(self, name, by, highest)

    def table(self, columns: Sequence[str] | None = None) -> dict[str, Any]:
        """The summary as a dict of columns, with a row for each point, for ``pandas.DataFrame``.

        The columns are ``algorithm``, each swept setting, ``steady_state``, ``steady_state_db``,
        ``misadjustment``, ``steps_to_converge``, any ``steps_to_recover``, ``diverged``,
        ``steady_NAME`` for each other curve and metric, and ``caveats``. Or choose the ``columns``,
        as for ``summary``: each then has its own name, and its interval is in ``NAME_low`` and
        ``NAME_high``. Values are on a linear scale. What does not apply is NaN, or empty text.
        """
        return tables.numbers(self, columns)

    def summary(self, format: str = "text", columns: Sequence[str] | None = None) -> str:
        """A table of the figures. With ``per_trial``, each has ± half of its 95% interval.

        Args:
            format: ``"text"``, ``"markdown"``, ``"latex"``, ``"html"``, or ``"csv"`` of ``table``.
            columns: Names of curves and metrics, for their steady states; ``"misadjustment"``,
                ``"steps_to_converge"``, ``"steps_to_recover"``, ``"diverged"``, ``"divergence"``
                and ``"caveats"``; and from ``cost``, ``"multiplications"``, ``"additions"``,
                ``"divisions"`` and ``"memory"``. By default all, but ``"divergence"`` and costs.
        """
        check_choice("format", format, formats.FORMATS)
        if format == "csv":
            return formats.as_csv(self.table(columns))
        rows = tables.cells(self, columns, spelt=format != "text")
        if format in ("markdown", "latex"):
            return (formats.as_markdown if format == "markdown" else formats.as_latex)(rows)
        title = (
            f"{self.trials} trial{'s' * (self.trials > 1)} of {self.steps} steps, seed {self.seed}"
        )
        return (
            formats.as_html(rows, title)
            if format == "html"
            else f"{title}\n{formats.as_text(rows)}"
        )

    def to_xarray(self) -> Any:
        """An xarray ``Dataset``, whose axes are ``algorithm``, each swept setting and ``step``.

        A filter is repeated along a setting that it does not sweep, and is NaN at a value that its
        own sweep lacks. It needs xarray.
        """
        return datasets.as_dataset(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary("html")
