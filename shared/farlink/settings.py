"""Every setting and limit, each read from a `FARLINK_*` variable."""

from pathlib import Path
from typing import Any

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from farlink.errors import InputError
from farlink.schemas.requests import MAX_POINTS

MIB = 1 << 20


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FARLINK_", env_ignore_empty=True)

    redis_url: SecretStr | None = Field(None, description="redis://, rediss:// or unix:// address")
    data_dir: Path = Field(Path("~/.local/share/farlink"), description="where `farlink up` keeps its runs")
    redis_dir: Path | None = Field(None, description="a folder on Redis's disk, whose free room is then watched")
    token: SecretStr | None = Field(None, description="bearer token that /v1 then requires")
    host: str = Field("127.0.0.1", description="address the gateway listens on")
    port: int = Field(8000, ge=0, le=65535, description="port the gateway listens on")
    origins: str = Field("", description="further origins that serve the page, comma-separated")
    run_ttl_seconds: int = Field(86_400, gt=0, description="how long a finished run is kept, at most")
    batch_timeout_seconds: float = Field(120, gt=0, description="a worker that takes longer exits")
    stall_seconds: float = Field(20, gt=0, description="an upload or download that stands still this long is ended")

    max_upload_bytes: int = Field(256 * MIB, gt=0, le=500 * MIB, description="one upload")
    max_pixels: int = Field(80_000_000, gt=0, description="one picture")
    max_coded_symbols: int = Field(20_000_000_000, gt=0, description="one transmission after coding")
    max_delay_seconds: float = Field(172_800, ge=0, description="one-way light time")
    max_points: int = Field(MAX_POINTS, gt=0, description="one sweep")
    max_iterations: int = Field(1000, gt=0, le=1000, description="of a turbo or LDPC decoder")
    max_sweep_seconds: float = Field(3600, gt=0, description="one sweep through the services")
    max_active_runs: int = Field(256, gt=0, description="runs not yet finished")
    max_stored_bytes: int = Field(4096 * MIB, gt=0, description="all runs together, finished or not")

    @field_validator("token", "redis_url")
    @classmethod
    def _trimmed(cls, secret: SecretStr | None) -> SecretStr | None:
        """A secret from a file often ends in a newline."""
        if secret is None or not secret.get_secret_value():
            return None
        if not (text := secret.get_secret_value().strip()) or not text.isprintable():
            raise ValueError("it must be one line of text")
        return SecretStr(text)


def load_settings(**overrides: Any) -> Settings:
    try:
        return Settings(**overrides)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"FARLINK_{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ').lower()}"
        ) from None
