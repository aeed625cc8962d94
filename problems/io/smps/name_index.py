"""Numbers the names of an SMPS problem's rows, columns or periods."""

from scenarist.problems.io.smps.records import Record


class NameIndex:
    """Names, numbered in order of appearance. `kind` says what they name, such as "row", for messages.

    `get` and `find` accept a name in another letter case if that is unambiguous. The operator `in` does not.
    """

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.names: list[str] = []
        self._by_name: dict[str, int] = {}
        self._by_upper_case: dict[str, int | None] = {}  # None where several names differ only in case

    def add(self, name: str) -> int:
        """Return the index of a name, adding the name if it is new."""
        if name not in self._by_name:
            index = len(self.names)
            upper_case = name.upper()
            self.names.append(name)
            self._by_name[name] = index
            self._by_upper_case[upper_case] = None if upper_case in self._by_upper_case else index
        return self._by_name[name]

    def get(self, name: str) -> int | None:
        """Return the index of a name, or None if it is unknown."""
        if name in self._by_name:
            return self._by_name[name]
        return self._by_upper_case.get(name.upper())

    def find(self, name: str, record: Record) -> int:
        """Return the index of a name, or raise an error at the record that uses it."""
        index = self.get(name)
        if index is None:
            raise record.error(f"unknown {self.kind} '{name}'")
        return index

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    def __len__(self) -> int:
        return len(self.names)
