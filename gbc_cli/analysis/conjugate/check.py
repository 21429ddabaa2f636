"""The former name of the check of a scan's geometry."""

from gbc_cli.analysis.geometry_check import check_geometry as check_conjugate_rays

__all__ = ["check_conjugate_rays"]
