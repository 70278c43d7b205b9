"""Run folders: written whole or not at all, and read back without running any of their code."""

from stackgrid.runs.folder.placing import check_free, is_run_folder

__all__ = ["check_free", "is_run_folder"]
