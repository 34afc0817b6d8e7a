//! What a user does on a mount: edits and moves shared files, saves and removes its own, and reads everyone's.

use std::rc::Rc;

use pawl_fs::{Errno, Intent, Position};
use pawl_protocol::plan::Onto;
use tokio::time::sleep;

use super::{MISCELLANY, REGIONS, access_of, goes_on};
use crate::{
    check::{Assurance, User},
    content::Version,
    mount::{File, Mount},
    trace::Promise,
    transport::count_requests,
    world::World,
};

const SHARED_FILES: usize = 3;
/// Each shared file is in one of these.
const SHARED_DIRECTORIES: [&str; 2] = ["/shared", "/shared/moved"];
const OWN_FILES: usize = 2;

pub struct Program {
    world: Rc<World>,
    user: User,
    mount: Mount,
}

fn home(User { machine, number }: User) -> String {
    format!("{}/home-{machine}-{number}", REGIONS[(machine + number) % 2])
}

impl Program {
    pub async fn start(world: Rc<World>, user: User) -> Self {
        let mount = world.mount(user.machine, access_of(&world, user)).await;
        Self { world, user, mount }
    }

    /// Makes the directories and the shared files.
    pub async fn prepare(&self) -> Result<(), Errno> {
        for directory in SHARED_DIRECTORIES.into_iter().chain([MISCELLANY]) {
            self.mount.mkdir(directory).await?;
        }
        for &user in &self.world.users {
            self.mount.mkdir(&home(user)).await?;
            for number in 0..OWN_FILES {
                self.world.saves.borrow_mut().add_name(&format!("{}/{number}", home(user)), user);
            }
        }
        for number in 0..SHARED_FILES {
            let version = self.world.new_version(None);
            self.world.edits.borrow_mut().begin(self.user, version, None);
            let file =
                self.mount.create(&format!("{}/{number}", SHARED_DIRECTORIES[0]), 0o644).await?;
            file.write(Position::At(0), version.bytes()).await?;
            self.sync(&file).await?;
            self.world.edits.borrow_mut().assure(version, Assurance::Synced);
            file.close().await?;
        }
        Ok(())
    }

    /// Works until the faults end.
    pub async fn run(&self) {
        let World { machines, trace, plan, .. } = &*self.world;
        while goes_on(&self.world).await {
            let ((what, outcome), requests) = count_requests(self.take_step()).await;
            trace.event(format_args!("{:?}: {what}: {outcome:?}, {requests} requests", self.user));
            // Another user was first, or the node is stopping.
            let is_served =
                matches!(outcome, Ok(()) | Err(Errno::NOENT | Errno::EXIST | Errno::NOTCONN));
            trace.reach(if is_served { "call served" } else { "call refused" });
            // A session does not use a replica that lacks causes, as one does that is catching up a section at a time.
            if machines[self.user.machine].has_sound_replica.get()
                && !(plan.has_sessions && plan.has_sections)
            {
                let detail =
                    format_args!("{:?}: {what}: {outcome:?}, {requests} requests", self.user);
                trace.require(is_served && requests == 0, Promise::AlwaysWritable, detail);
            }
        }
    }

    async fn take_step(&self) -> (&'static str, Result<(), Errno>) {
        match self.world.surroundings.below(13) {
            0..3 => ("edit", self.edit().await),
            3..5 => ("read shared", self.read_shared().await),
            5 => ("move", self.move_shared().await),
            6..8 => ("save", self.save().await),
            8 => ("remove", self.remove().await),
            9 => ("list", self.list().await),
            _ => ("read saved", self.read_saved().await),
        }
    }

    /// Opens some shared file, in whichever directory it is.
    async fn open_shared(&self, intent: Intent) -> Result<File, Errno> {
        let [one, other] = self.some_shared_paths();
        match self.mount.open(&one, intent).await {
            Err(Errno::NOENT) => self.mount.open(&other, intent).await,
            opened => opened,
        }
    }

    /// The two paths that some shared file can have.
    fn some_shared_paths(&self) -> [String; 2] {
        let number = self.world.surroundings.below(SHARED_FILES);
        SHARED_DIRECTORIES.map(|directory| format!("{directory}/{number}"))
    }

    fn some_path_of(&self, user: User) -> String {
        format!("{}/{}", home(user), self.world.surroundings.below(OWN_FILES))
    }

    async fn read_shared_from(&self, file: &File) -> Result<Version, Errno> {
        let version =
            self.world.identify("a shared file", Some(file.read().await?)).ok_or(Errno::IO)?;
        self.world.edits.borrow_mut().check_read(self.user, version, &self.world.trace);
        Ok(version)
    }

    async fn read_shared(&self) -> Result<(), Errno> {
        self.read_shared_from(&self.open_shared(Intent::Read).await?).await.map(drop)
    }

    async fn edit(&self) -> Result<(), Errno> {
        let World { surroundings, edits, trace, .. } = &*self.world;
        let file = self.open_shared(Intent::Write).await?;
        let old = self.read_shared_from(&file).await?;
        let new = self.world.new_version(Some(old));
        edits.borrow_mut().begin(self.user, new, Some(old));
        trace.event(format_args!("{:?}: writes {new:?}", self.user));
        // Others write the file while it is open.
        self.linger().await;
        file.write(
            Position::At(0),
            if surroundings.chance(0.5) { new.header() } else { new.bytes() },
        )
        .await?;
        edits.borrow_mut().note_written(new);
        self.linger().await;
        if surroundings.chance(0.4) {
            self.sync(&file).await?;
            edits.borrow_mut().assure(new, Assurance::Synced);
        }
        file.close().await?;
        edits.borrow_mut().assure(new, Assurance::Published);
        Ok(())
    }

    async fn linger(&self) {
        if self.world.surroundings.chance(0.2) {
            sleep(self.world.surroundings.millis(0..3000)).await;
        }
    }

    /// `fsync` covers all that the mount has published.
    async fn sync(&self, file: &File) -> Result<(), Errno> {
        file.sync().await?;
        self.world.reassess(|author| author == self.user, Assurance::after_sync);
        Ok(())
    }

    async fn move_shared(&self) -> Result<(), Errno> {
        let [one, other] = self.some_shared_paths();
        match self.mount.rename(&one, &other, Onto::Nothing).await {
            Err(Errno::NOENT) => self.mount.rename(&other, &one, Onto::Nothing).await,
            moved => moved,
        }
    }

    async fn save(&self) -> Result<(), Errno> {
        let (path, version) = (self.some_path_of(self.user), self.world.new_version(None));
        let draft = format!("{}/{}.draft", home(self.user), version.number);
        let file = self.mount.create(&draft, 0o644).await?;
        file.write(Position::At(0), version.bytes()).await?;
        if self.world.surroundings.chance(0.4) {
            self.sync(&file).await?;
        }
        file.close().await?;
        self.world.trace.event(format_args!("{:?}: saves {version:?} as {path}", self.user));
        self.world.saves.borrow_mut().begin(&path, Some(version));
        self.mount.rename(&draft, &path, Onto::Anything).await?;
        self.world.saves.borrow_mut().assure(&path, Assurance::Published);
        Ok(())
    }

    async fn remove(&self) -> Result<(), Errno> {
        let path = self.some_path_of(self.user);
        self.world.trace.event(format_args!("{:?}: removes {path}", self.user));
        self.world.saves.borrow_mut().begin(&path, None);
        self.mount.remove(&path).await?;
        self.world.saves.borrow_mut().assure(&path, Assurance::Published);
        Ok(())
    }

    async fn read_saved(&self) -> Result<(), Errno> {
        let path = self.some_path_of(self.world.surroundings.pick(&self.world.users));
        let shown = self.world.identify(&path, self.mount.read(&path).await?);
        let saves = &mut *self.world.saves.borrow_mut();
        saves.check_read(self.user, &path, shown, &self.world.trace);
        if let Some(version) = shown
            && self.world.plan.has_sessions
        {
            saves.follow_causes(self.user, &path, version);
        }
        Ok(())
    }

    /// A name that a listing lacks counts as read.
    async fn list(&self) -> Result<(), Errno> {
        let home = home(self.world.surroundings.pick(&self.world.users));
        let names = self.mount.list(&home).await?;
        for number in (0..OWN_FILES).filter(|number| !names.contains(&number.to_string())) {
            let path = format!("{home}/{number}");
            self.world.saves.borrow_mut().check_read(self.user, &path, None, &self.world.trace);
        }
        Ok(())
    }
}
