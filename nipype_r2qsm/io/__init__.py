"""File formats. Every quirk of a vendor or a format ends here."""

from ._raw import read_kspace

__all__ = ["read_kspace"]
