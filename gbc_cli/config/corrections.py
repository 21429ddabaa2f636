"""The `corrections` section."""

from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, ValidatorFunctionWrapHandler, field_validator

from gbc_cli.config.fields import PositiveLength, Section

_FORMS = {
    "rings": "true, false, or a width from 2 to 64 pixels",
    "beam_hardening": "auto, uniform, or up to 8 coefficients such as [1, 0.08]",
}


class Corrections(Section):
    bad_pixels: bool = True
    """Find dead and hot pixels in the flats and darks, and fill them from their neighbours."""
    saturation: float | None = Field(None, gt=0)
    """Counts from this on are repaired, unless air has them. By default the type's largest."""
    min_transmission: float = Field(1e-5, gt=0, lt=1)
    """The lowest transmission that is believed. Anything darker is raised to it."""
    drift: bool = False
    """Rescale each view so that the air at the detector's sides has a transmission of 1."""
    zingers: float | None = Field(None, gt=0)
    """Repair a pixel whose transmission exceeds that of its neighbours by this much, e.g. 0.1."""
    rings: bool | Annotated[int, Field(ge=2, le=64)] = False
    """Remove the detector's fixed pattern. A number gives the widest stripe; true is 4 pixels."""
    beam_hardening: (
        Annotated[tuple[float, ...], Field(max_length=8)] | Literal["auto", "uniform"]
    ) = ()
    """[c1, c2, ...] replaces each line integral p by c1 p + c2 p^2 + ...; auto fits them, and so
    does uniform, for a sample of one material and air."""
    sample_diameter: PositiveLength | None = None
    """The diameter of a centred core that is wider than the cone, for truncation correction."""
    drop_unusable: bool = True
    """Leave out blank and unusable frames."""

    @property
    def fits_hardening(self) -> bool:
        """Whether the beam-hardening polynomial is to be fitted to the scan."""
        return isinstance(self.beam_hardening, str)

    @field_validator("rings", "beam_hardening", mode="wrap")
    @classmethod
    def _refuse_once(
        cls, value: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        """Refuse a bad value with one message, and not one for each form that the key may take."""
        key = str(info.field_name)
        try:
            return cls.model_fields[key].default if value is None else validate(value)
        except ValueError:
            raise ValueError(f"takes {_FORMS[key]}") from None
