"""The command's side of the package: file formats, streamed writes and its three jobs."""
