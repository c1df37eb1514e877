"""Pursuits from before their later options. Format 2's by entry always proved its tolerance."""

from typing import Any

from .._pcp.pursuit import PrincipalComponentPursuit


def migrate_pickle(pursuit: Any) -> None:
    for name in ("shrinkage", "prox"):
        if not hasattr(pursuit, name):
            setattr(pursuit, name, None)
    if isinstance(pursuit, PrincipalComponentPursuit) and "noise" not in vars(pursuit):
        pursuit.noise = None
        pursuit.center = False
        pursuit.certify = True
