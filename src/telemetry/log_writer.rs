//! Writes the log from its own thread, so that a reader that stops reading never stops a payment.

use std::io::Write;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Lines past this are dropped, and counted.
const MAX_QUEUED_BYTES: usize = 1 << 20;
/// Under load, lines gather for this long and go out in one write.
const GATHER: Duration = Duration::from_millis(5);

struct Queue {
    bytes: Vec<u8>,
    dropped: u64,
    busy: bool,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { bytes: Vec::new(), dropped: 0, busy: false });
static CHANGED: Condvar = Condvar::new();

pub fn push(line: &[u8]) {
    let mut queue = QUEUE.lock();
    if queue.bytes.len() + line.len() > MAX_QUEUED_BYTES {
        queue.dropped += 1;
        super::metrics::get().log_lines_dropped.inc();
        return;
    }
    queue.bytes.extend_from_slice(line);
    if !std::mem::replace(&mut queue.busy, true) {
        CHANGED.notify_all();
    }
}

pub fn start() {
    std::thread::spawn(|| {
        let mut batch = Vec::new();
        loop {
            let mut queue = QUEUE.lock();
            while queue.bytes.is_empty() {
                queue.busy = false;
                CHANGED.notify_all();
                CHANGED.wait(&mut queue);
            }
            std::mem::swap(&mut queue.bytes, &mut batch);
            let dropped = std::mem::take(&mut queue.dropped);
            drop(queue);
            // With stderr closed there is nobody to tell.
            let _ = std::io::stderr().write_all(&batch);
            batch.clear();
            if dropped > 0 {
                tracing::warn!(dropped, "log lines were dropped: the log's reader did not keep up");
            }
            std::thread::sleep(GATHER);
        }
    });
}

/// Waits until the queue is written. False if the reader took none of it for a second.
pub fn flush() -> bool {
    !CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| queue.busy, Duration::from_secs(1)).timed_out()
}
