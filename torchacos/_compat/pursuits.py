"""``PrincipalComponentPursuit`` of format 2, which was exact and always proved its tolerance."""

from .._pcp.pursuit import PrincipalComponentPursuit


def migrate_pickle(pursuit: PrincipalComponentPursuit) -> None:
    if "noise" not in vars(pursuit):
        pursuit.noise = None
        pursuit.center = False
        pursuit.certify = True
