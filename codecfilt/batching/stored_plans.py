"""Jobs from the records that hold a plan: `decided.json`, `plan.json` and that of a finished file."""

from typing import Any

from codecfilt.batching.item import BatchItem
from codecfilt.core.control import UNCONTROLLED
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.encode.job import Job
from codecfilt.media.input.programme import Programme
from codecfilt.plan import stored
from codecfilt.plan.plan import Plan
from codecfilt.plan.resolve import checked_request, resolve
from codecfilt.plan.source import probe_source
from codecfilt.search.framing import framing_of_file, plan_for_file


def record_of(plan: Plan) -> dict[str, Any]:
    return {"plan": stored.to_json(plan)}


def plan_in(record: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a record that holds its plan, in whichever version."""
    return {key: record[key] for key in ("plan", "options", "programme") if key in record}


def job_of(item: BatchItem, threads: int, record: dict[str, Any] | None = None) -> Job:
    """Return the job with the plan in `record`. Without one, the source is probed for a new plan."""
    settings, source = Settings.of(item.options | {"threads": threads}), str(item.source)
    request = checked_request(str(item.target), settings)
    if record is None:
        plan = plan_for_file(source, settings, [request])
    elif "plan" in record:
        plan = stored.from_json(record["plan"], settings, source, request.target, request.container)
    else:
        settings, framing = stored.settings_of_version_3(settings, record["options"])
        programme = Programme.from_version_3(record["programme"]) if "programme" in record else None
        probed = probe_source(source, settings, "timestamps" not in request.container.keeps, programme=programme)
        framing = framing_of_file(settings, probed, UNCONTROLLED, framing)
        plan = stored.as_of_version_3(resolve(settings, probed, [request], framing))
    return Job(plan, Notices(settings.strict, silent=True), wants_grain_table=bool(item.grain_suffix))
