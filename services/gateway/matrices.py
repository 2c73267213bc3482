"""`/v1/matrices`: users' parity-check matrices, which reach the services by content and never by name."""

import re

from farlink.bus import matrices
from farlink.bus.server import wait_until_logged
from farlink.codes.ldpc.matrix import MatrixCode, checks_in, spec_by_content
from farlink.codes.ldpc.matrix_files import MAX_FILE_BYTES
from farlink.schemas.catalogue import StoredMatrix
from fastapi import APIRouter, HTTPException, Request
from starlette.datastructures import UploadFile

from .run_service import PROBLEMS, RunService, Service

router = APIRouter(prefix="/v1/matrices", tags=["matrices"], responses=PROBLEMS)

_FILE = {"type": "string", "format": "binary"}
_BODY = {
    "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}},
    "application/octet-stream": {"schema": _FILE},
}


@router.post("", status_code=201, openapi_extra={"requestBody": {"required": True, "content": _BODY}})
async def store_a_matrix(request: Request, service: Service, transposed: bool | None = None) -> StoredMatrix:
    """An alist, .qc, dense text or .npz. The same matrix always gets the same id, for `matrix:id=`.

    `transposed` says whether the file's columns are the checks; a matrix with more rows than columns may need it.
    """
    if request.headers.get("content-type", "").startswith("multipart/"):
        async with request.form() as form:
            file = form.get("file")
            content = await file.read(MAX_FILE_BYTES + 1) if isinstance(file, UploadFile) else (file or "").encode()
    else:
        content = await request.body()
    return await service.matrix_work.run(_store, service, content, transposed)


@router.delete("/{id}", status_code=204)
def delete_a_matrix(id: str, service: Service) -> None:
    """Free its room. That is refused with 409 while a run that names it is under way or stored."""
    try:
        is_deleted = re.fullmatch("[0-9a-f]{32}", id) and matrices.delete(service.store.connection, id)
    except matrices.InUse as error:
        raise HTTPException(409, str(error)) from None
    if not is_deleted:
        raise HTTPException(404, "there is no such matrix; it may have expired, or been deleted")


def _store(service: RunService, content: bytes, transposed: bool | None) -> StoredMatrix:
    checks, _ = checks_in(content, "the file", transposed)  # the answer's n and k show how it was read
    code = MatrixCode(checks, 100, "accurate")
    stored = code.checks.as_npz(k=code.k, version=1)
    if not matrices.keep(service.store.connection, service.settings, code.checks.digest):  # a renewal needs no room
        service.store.room.check_for_matrix(len(stored))
        matrices.keep(service.store.connection, service.settings, code.checks.digest, stored)
    wait_until_logged(service.store.connection)
    return StoredMatrix(id=code.checks.digest, spec=spec_by_content(code), n=code.n, k=code.k)
