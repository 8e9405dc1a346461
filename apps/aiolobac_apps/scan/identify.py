"""`scan --identify`: asks the devices for their names, once the listening is over."""

from aiolobac.analysis.findings import diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.link.registry import Port
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import in_ring
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note


def check_extra() -> None:
    try:
        import aiolobac.bacnet  # noqa: F401
    except ModuleNotFoundError as error:
        raise CommandError(f"--identify: {error}") from None


async def identify(port: Port, keywords: Keywords, survey: Survey) -> None:
    """Add the answers to the survey's devices. Our own frames are not part of the survey."""
    from aiolobac.bacnet.client.trunk import open_client

    if not survey.turns.has_token:  # a master would collide with whatever is there
        raise CommandError(f"--identify sent nothing: {diagnose(survey)[0].seen}")
    note("Asking the devices for their names. This transmits on the trunk.", "yellow")
    settings = {"mac": "auto", **keywords} | ({"baud": survey.baud} if survey.baud else {})
    async with in_ring(port, settings) as node:
        with open_client(node) as client:
            for found in await client.devices(local=True):
                if found.mac is not None:
                    survey.directory.add_answers(
                        found.mac,
                        number=found.number,
                        vendor=found.vendor_id,
                        vendor_name=found.vendor,
                        model=found.model,
                        name=found.name,
                    )
    survey.was_identified = True
