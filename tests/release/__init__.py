"""What release 0.1.0 offered, pinned. Never edit these tests, `user/` or `stored/` to make them pass.

They import only `stackgrid` itself, and assert that what was released is still there, never that nothing else is.
`user/` holds a user's files, and `stored/` what the release wrote from them (see `commands.py`).
"""
