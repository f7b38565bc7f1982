"""The protocol faraway://, which needs no server."""

import fsspec
from fsspec.implementations.local import LocalFileSystem


class FarAway(fsspec.AbstractFileSystem):
    """Local files as if they were remote. It lists the sizes of the ranges that are fetched."""

    protocol, root_marker, local, fetched = "faraway", "/", LocalFileSystem(), []

    def ls(self, path, detail=True, **options):
        return self.local.ls(self._strip_protocol(path), detail)

    def info(self, path, **options):
        return self.local.info(self._strip_protocol(path))

    def cat_file(self, path, start=None, end=None, **options):
        content = self.local.cat_file(self._strip_protocol(path), start, end)
        self.fetched.append(len(content))
        return content


fsspec.register_implementation("faraway", FarAway, clobber=True)
