"""A journaled backing outlives its cache and its host, as ext4 and SQLite see it."""

import pytest

from support import KiB
from support.host_loss import BACKING_SIZE, HostLoss, in_place, in_the_journal

OBJECT = 256 * KiB


@pytest.mark.parametrize("moment", [in_the_journal, in_place])
def test_a_file_is_taken_over_as_it_was_at_one_moment(lab, moment):
    lab.make_backing(BACKING_SIZE, sparse=True)
    loss = HostLoss(lab)
    loss.work_until_killed(moment)
    loss.recover()


def test_a_disk_on_s3_is_taken_over_as_it_was_at_one_moment(lab, s3):
    loss = HostLoss(lab, s3.plugin("disk", BACKING_SIZE, OBJECT), OBJECT)
    loss.work_until_killed(in_place)
    loss.recover()
