import gc
import threading
import weakref

import numpy as np

from codecfilt.dsp import canvas
from codecfilt.kernels.postponed import Postponed


def test_calls_wait_keep_their_order_and_may_be_made_on_another_thread():
    postponed, values = Postponed(), np.zeros(4, np.int16)
    postponed.add(canvas.move_toward, values, np.full(4, 100, np.int16), 0.5)
    postponed.add(canvas.move_toward, values, np.full(4, 10, np.int16), 0.25)
    first = postponed.take()
    postponed.add(canvas.move_toward, values, np.full(4, 7, np.int16), 1.0)
    assert not values.any()
    thread = threading.Thread(target=first)
    thread.start()
    thread.join()
    assert values.tolist() == [40] * 4
    postponed.take()()
    postponed.take()()
    assert values.tolist() == [7] * 4


def test_arrays_live_as_long_as_their_call():
    postponed, goals = Postponed(), np.full(4, 100, np.int16)
    postponed.add(canvas.move_toward, np.zeros(4, np.int16), goals, 0.5)
    make_calls, watched = postponed.take(), weakref.ref(goals)
    del goals
    gc.collect()
    assert watched() is not None
    del make_calls
    assert watched() is None
