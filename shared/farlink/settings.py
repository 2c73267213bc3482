"""Every setting and limit, each read from a `FARLINK_*` variable."""

from pathlib import Path
from typing import Any

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from farlink.errors import InputError
from farlink.schemas.requests import MAX_POINTS

MIB = 1 << 20


class Settings(BaseSettings):
    """The settings and limits of the services. The field `max_points`, say, is read from `FARLINK_MAX_POINTS`."""

    model_config = SettingsConfigDict(env_prefix="FARLINK_", env_ignore_empty=True)

    redis_url: SecretStr | None = Field(None, description="The redis://, rediss:// or unix:// address of Redis.")
    data_dir: Path = Field(Path("~/.local/share/farlink"), description="The folder where `farlink up` keeps its runs.")
    redis_dir: Path | None = Field(
        None, description="A folder on Redis's disk, so that the gateway can watch its free space."
    )
    token: SecretStr | None = Field(None, description="A bearer token that the /v1 routes then require.")
    host: str = Field("127.0.0.1", description="The address on which the gateway listens.")
    port: int = Field(8000, ge=0, le=65535, description="The port on which the gateway listens.")
    origins: str = Field("", description="Further origins that serve the web page, separated by commas.")
    run_ttl_seconds: int = Field(86_400, gt=0, description="The longest that a finished run is kept, in seconds.")
    batch_timeout_seconds: float = Field(
        120, gt=0, description="A worker exits if one batch takes more seconds than this."
    )
    stall_seconds: float = Field(
        20,
        gt=0,
        description="An upload that stalls for this many seconds is ended; a download gets three times as long.",
    )

    max_upload_bytes: int = Field(256 * MIB, gt=0, le=500 * MIB, description="The largest upload, in bytes.")
    max_pixels: int = Field(80_000_000, gt=0, description="The most pixels in one picture.")
    max_coded_symbols: int = Field(
        20_000_000_000, gt=0, description="The most symbols in one transmission, after coding."
    )
    max_delay_seconds: float = Field(172_800, ge=0, description="The longest one-way light time, in seconds.")
    max_points: int = Field(MAX_POINTS, gt=0, description="The most points in one sweep.")
    max_iterations: int = Field(1000, gt=0, le=1000, description="The most iterations of a turbo or LDPC decoder.")
    max_sweep_seconds: float = Field(3600, gt=0, description="The longest sweep through the services, in seconds.")
    max_active_runs: int = Field(256, gt=0, description="The most runs that may be unfinished at once.")
    max_stored_bytes: int = Field(
        4096 * MIB, gt=0, description="The most bytes that all runs, finished or not, may take in Redis."
    )

    @field_validator("token", "redis_url")
    @classmethod
    def _trimmed(cls, secret: SecretStr | None) -> SecretStr | None:
        """Strip a secret, since one from a file often ends in a newline."""
        if secret is None or not secret.get_secret_value():
            return None
        if not (text := secret.get_secret_value().strip()) or not text.isprintable():
            raise ValueError("it must be one line of text")
        return SecretStr(text)


def load_settings(**overrides: Any) -> Settings:
    """The settings from the environment, with `overrides`. Raises InputError, naming the variable at fault."""
    try:
        return Settings(**overrides)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"FARLINK_{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ').lower()}"
        ) from None
