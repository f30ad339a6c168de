//! The one reloader that routes, accounts and destinations share.
//!
//! It polls, because no file event covers every way of saving: a watch on a file dies at the first rename, a
//! ConfigMap swap names no file of ours, and NFS may say nothing. File events only bring the next poll forward.
//! A file saved in place is seen empty and then half-written, and both may parse, so content counts only once
//! it has stayed the same for [`SETTLE`].

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

use super::fault::Faults;
use super::scan::{Content, Files, Target, scan_also};
use crate::clock::shortened;

const POLL: Duration = Duration::from_secs(1);
const SETTLE: Duration = Duration::from_secs(1);
const BETWEEN_READS: Duration = Duration::from_millis(200);
/// How long a writer that keeps the file open, and silent, can hold up a reload.
const WRITER_PATIENCE: Duration = Duration::from_secs(10);

/// A file with new content, or with none if it left the folder.
pub struct Change {
    pub path: PathBuf,
    pub content: Option<Content>,
}

pub struct Reloader {
    target: Target,
    /// Sorted.
    also: Vec<PathBuf>,
    latest: Arc<Files>,
    accepted: BTreeMap<PathBuf, Content>,
    /// The files whose latest content is not the accepted one, and since when they have held it.
    unsettled: HashMap<PathBuf, Instant>,
    unlisted: bool,
    hangup: Signal,
    activity: Arc<Activity>,
    _watcher: Option<RecommendedWatcher>,
}

#[derive(Default)]
struct Activity {
    wake: Notify,
    open_for_writing: Mutex<HashMap<OsString, Instant>>,
}

impl Reloader {
    /// Starts watching, and returns every file as it is now.
    pub fn open(target: Target) -> anyhow::Result<(Self, Vec<Change>)> {
        let hangup = signal(SignalKind::hangup()).context("cannot listen for SIGHUP")?;
        let activity = Arc::<Activity>::default();
        let watcher = watch(&target, activity.clone());
        let files = target.scan(&Files::new()).map_err(|cause| Faults::whole_file(target.path(), cause))?;
        let reloader = Self {
            target,
            also: Vec::new(),
            accepted: files.iter().map(|(path, seen)| (path.clone(), seen.content.clone())).collect(),
            latest: Arc::new(files),
            unsettled: HashMap::new(),
            unlisted: false,
            hangup,
            activity,
            _watcher: watcher,
        };
        let all = reloader.settled().collect();
        Ok((reloader, all))
    }

    fn settled(&self) -> impl Iterator<Item = Change> {
        let settled = self.accepted.iter().filter(|(path, _)| !self.unsettled.contains_key(*path));
        settled.map(|(path, content)| Change { path: path.clone(), content: Some(content.clone()) })
    }

    /// From now on watches these files beside the target, in place of those of an earlier call. A change counts from
    /// the content given here.
    pub fn also_watch(&mut self, files: &BTreeMap<PathBuf, Content>) {
        for (path, content) in files.iter().filter(|(path, _)| self.also.binary_search(path).is_err()) {
            self.accepted.insert(path.clone(), content.clone());
        }
        self.also = files.keys().cloned().collect();
    }

    /// Waits for settled changes. After SIGHUP every settled file counts as changed. A folder that cannot
    /// be listed is reported once, and its return is reported too, with or without changes.
    pub async fn changed(&mut self) -> Result<Vec<Change>, Faults> {
        let mut forced = false;
        loop {
            tokio::time::sleep(shortened(BETWEEN_READS)).await;
            if self.unsettled.is_empty() || self.unlisted {
                // A folder of thousands is polled less often, so that polling costs next to nothing.
                let poll = POLL * (self.latest.len() as u32 / 500).clamp(1, 30);
                tokio::select! {
                    () = tokio::time::sleep(shortened(poll - BETWEEN_READS)) => {}
                    () = self.activity.wake.notified() => {}
                    _ = self.hangup.recv() => forced = true,
                }
            }
            if let Err(cause) = self.rescan(forced).await {
                self.unsettled.values_mut().for_each(|since| *since = Instant::now());
                if !std::mem::replace(&mut self.unlisted, true) || forced {
                    return Err(Faults::whole_file(self.target.path(), cause));
                }
                continue;
            }
            let mut changes = self.settle();
            if std::mem::take(&mut forced) {
                changes.retain(|change| change.content.is_none());
                changes.extend(self.settled());
            }
            let back = std::mem::take(&mut self.unlisted);
            if !changes.is_empty() || back {
                return Ok(changes);
            }
        }
    }

    /// All work that grows with the folder is done on another thread.
    async fn rescan(&mut self, reread: bool) -> Result<(), String> {
        let target = self.target.clone();
        let also = self.also.clone();
        let before = self.latest.clone();
        let scan = tokio::task::spawn_blocking(move || {
            let nothing = Files::new();
            let known = if reread { &nothing } else { &before };
            let mut now = target.scan(known)?;
            scan_also(&also, known, &mut now);
            let gone = before.keys().filter(|path| !now.contains_key(*path));
            let changed = now.iter().filter(|(path, seen)| !same(Some(&seen.content), content(&before, path)));
            let differing: Vec<PathBuf> = changed.map(|(path, _)| path).chain(gone).cloned().collect();
            Ok::<_, String>((now, differing))
        });
        let (now, differing) = scan.await.map_err(|error| error.to_string())??;
        let before = std::mem::replace(&mut self.latest, Arc::new(now));
        tokio::task::spawn_blocking(move || drop(before));
        for path in differing {
            match same(content(&self.latest, &path), self.accepted.get(&path)) {
                true => self.unsettled.remove(&path),
                false => self.unsettled.insert(path, Instant::now()),
            };
        }
        Ok(())
    }

    fn settle(&mut self) -> Vec<Change> {
        let is_settled = |path: &PathBuf, since: &mut Instant| {
            since.elapsed() >= shortened(SETTLE) && !self.activity.is_being_written(path)
        };
        let settled: BTreeSet<PathBuf> = self.unsettled.extract_if(is_settled).map(|(path, _)| path).collect();
        let accept = |path: PathBuf| {
            let content = content(&self.latest, &path).cloned();
            match &content {
                Some(content) => self.accepted.insert(path.clone(), content.clone()),
                None => self.accepted.remove(&path),
            };
            Change { path, content }
        };
        settled.into_iter().map(accept).collect()
    }
}

fn content<'a>(files: &'a Files, path: &Path) -> Option<&'a Content> {
    files.get(path).map(|seen| &seen.content)
}

fn same(a: Option<&Content>, b: Option<&Content>) -> bool {
    matches!((a, b), (Some(Ok(a)), Some(Ok(b))) if std::ptr::eq::<[u8]>(&**a, &**b)) || a == b
}

impl Activity {
    fn note(&self, event: &notify::Event) {
        let writing = match event.kind {
            // Only Linux tells us when the writer closes the file.
            EventKind::Modify(ModifyKind::Data(_)) => cfg!(target_os = "linux"),
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => false,
            // Our own reading raises these.
            EventKind::Access(_) => return,
            EventKind::Modify(ModifyKind::Metadata(_)) => return self.wake.notify_one(),
            _ => false,
        };
        let mut open = self.open_for_writing.lock();
        for name in event.paths.iter().filter_map(|path| path.file_name()) {
            if writing {
                open.insert(name.to_owned(), Instant::now());
            } else {
                open.remove(name);
            }
        }
        self.wake.notify_one();
    }

    fn is_being_written(&self, path: &Path) -> bool {
        let open = self.open_for_writing.lock();
        path.file_name().and_then(|name| open.get(name)).is_some_and(|last| last.elapsed() < WRITER_PATIENCE)
    }
}

/// None where file events are unavailable: polling alone is enough.
fn watch(target: &Target, activity: Arc<Activity>) -> Option<RecommendedWatcher> {
    let folder = match target {
        Target::File(path) => path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new(".")),
        Target::Folder(path, _) => path,
        Target::Inline(..) => return None,
    };
    let note = move |event: notify::Result<notify::Event>| event.iter().for_each(|event| activity.note(event));
    let mut watcher = notify::recommended_watcher(note).ok()?;
    watcher.watch(folder, RecursiveMode::NonRecursive).ok()?;
    Some(watcher)
}
