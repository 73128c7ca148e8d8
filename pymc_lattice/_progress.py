"""The look of the progress bars."""

from rich.progress import MofNCompleteColumn, Progress, ProgressColumn, TimeElapsedColumn


class Bars(Progress):
    """Each bar also shows its count, and the time that it has taken."""

    @classmethod
    def get_default_columns(cls) -> tuple[ProgressColumn, ...]:
        return *super().get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
