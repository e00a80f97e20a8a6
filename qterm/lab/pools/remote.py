"""What the pools on other machines share: a job that is lost with its machine is sent again."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from qterm.lab.jobs.execution import EndedJob, lost
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import by_problem
from qterm.support.progress import log, warnings_to

Report = tuple[EndedJob, list[str]]  # with the warnings that nobody has seen yet


def reporting(run: Callable[[], EndedJob]) -> Report:
    """Run a job in a process whose output the user does not see."""
    notes: list[str] = []
    with warnings_to(notes.append):
        return run(), notes


class RemotePool:
    """Sends a lost job again with the others, and then alone. It fails only if it is lost alone.

    A machine may be killed or reach its time limit while it has a healthy job, and it may take
    other jobs with it. So only a run alone can show that the job is the cause.
    """

    def attempt(self, jobs: list[Job]) -> Iterator[tuple[Job, Report | str]]:
        """Yield each job with its report, or with why it was lost. Some may be left for later."""
        raise NotImplementedError

    def run(self, jobs: Sequence[Job]) -> Iterator[EndedJob]:
        waiting, losses = {job.identity: job for job in by_problem(jobs)}, Counter[str]()
        while waiting:
            together = [job for job in waiting.values() if losses[job.identity] < 2]
            for job, report in self.attempt(together or [next(iter(waiting.values()))]):
                if isinstance(report, str):
                    losses[job.identity] += 1
                    if len(together) > 1 or losses[job.identity] == 1:
                        continue
                ended, notes = (lost(job, report), []) if isinstance(report, str) else report
                for note in notes:
                    log.warning(note)
                del waiting[job.identity]
                yield ended
