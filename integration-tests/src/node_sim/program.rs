//! What a user does on a mount: edits and moves shared files, saves and removes its own, and reads everyone's.

use std::rc::Rc;

use pawl_actors::{
    protocol::plan::Onto,
    runtime::fs::{Errno, Intent},
};
use tokio::time::sleep;

use super::{
    check::{Assurance, Promise, User},
    content::Version,
    mount::{File, Mount},
    scenario::World,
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
    format!("/home-{machine}-{number}")
}

impl Program {
    pub async fn start(world: Rc<World>, user: User) -> Self {
        let volume = world.volume(&world.machines[user.machine]).await;
        let mount = Mount::new(volume, world.access_of(user));
        Self { world, user, mount }
    }

    /// Makes the directories and the shared files.
    pub async fn prepare(&self) -> Result<(), Errno> {
        for directory in SHARED_DIRECTORIES {
            self.mount.mkdir(directory).await?;
        }
        for &user in &self.world.users {
            self.mount.mkdir(&home(user)).await?;
            for number in 0..OWN_FILES {
                self.world.saves.borrow_mut().add_name(format!("{}/{number}", home(user)), user);
            }
        }
        for number in 0..SHARED_FILES {
            let version = self.world.new_version(None);
            self.world.edits.borrow_mut().begin(self.user, version, None);
            let file = self.mount.create(&format!("{}/{number}", SHARED_DIRECTORIES[0])).await?;
            file.write(0, version.bytes()).await?;
            self.sync(&file).await?;
            self.world.edits.borrow_mut().assure(version, Assurance::Synced);
            file.close().await?;
        }
        Ok(())
    }

    /// Works until the faults end, and then keeps its mount.
    pub async fn run(self) {
        let World { surroundings, trace, .. } = &*self.world;
        let at_work = self.world.begin_work();
        while !self.world.is_winding_down() {
            let (what, outcome) = match surroundings.below(12) {
                0..3 => ("edit", self.edit().await),
                3..5 => ("read shared", self.read_shared().await),
                5 => ("move", self.move_shared().await),
                6..8 => ("save", self.save().await),
                8 => ("remove", self.remove().await),
                _ => ("read saved", self.read_saved().await),
            };
            trace.event(format_args!("{:?}: {what}: {outcome:?}", self.user));
            self.judge(what, outcome);
            sleep(surroundings.pick(&[0..5, 0..200, 0..1500].map(|it| surroundings.millis(it))))
                .await;
        }
        drop(at_work);
        std::future::pending().await
    }

    fn judge(&self, what: &str, outcome: Result<(), Errno>) {
        let World { machines, trace, .. } = &*self.world;
        match outcome {
            Ok(()) => trace.reach("call served"),
            // Another user was first, or the node is stopping.
            Err(Errno::NOENT | Errno::EXIST | Errno::NOTCONN) => {}
            Err(errno) if machines[self.user.machine].has_sound_replica.get() => {
                trace.violate(Promise::AlwaysWritable, format!("{:?}: {what}: {errno}", self.user));
            }
            Err(_) => trace.reach("call refused"),
        }
    }

    fn some_shared_path(&self) -> String {
        let surroundings = &self.world.surroundings;
        format!("{}/{}", surroundings.pick(&SHARED_DIRECTORIES), surroundings.below(SHARED_FILES))
    }

    fn some_path_of(&self, user: User) -> String {
        format!("{}/{}", home(user), self.world.surroundings.below(OWN_FILES))
    }

    fn identify(&self, path: &str, bytes: &[u8]) -> Result<Version, Errno> {
        let version = Version::of(bytes);
        self.world.trace.event(format_args!("{:?}: {path} has {version:?}", self.user));
        version.ok_or_else(|| {
            let detail = format!("{path} has {} bytes that nobody has written", bytes.len());
            self.world.trace.violate(Promise::Integrity, detail);
            Errno::IO
        })
    }

    async fn read_shared_from(&self, file: &File<'_>, path: &str) -> Result<Version, Errno> {
        let version = self.identify(path, &file.read().await?)?;
        self.world.edits.borrow_mut().check_read(self.user, version, &self.world.trace);
        Ok(version)
    }

    async fn read_shared(&self) -> Result<(), Errno> {
        let path = self.some_shared_path();
        self.read_shared_from(&self.mount.open(&path, Intent::Read).await?, &path).await.map(drop)
    }

    async fn edit(&self) -> Result<(), Errno> {
        let (World { surroundings, edits, trace, .. }, path) =
            (&*self.world, self.some_shared_path());
        let file = self.mount.open(&path, Intent::Write).await?;
        let old = self.read_shared_from(&file, &path).await?;
        let new = self.world.new_version(Some(old));
        edits.borrow_mut().begin(self.user, new, Some(old));
        trace.event(format_args!("{:?}: writes {new:?}", self.user));
        // Others write the file while it is open.
        self.linger().await;
        file.write(0, if surroundings.chance(0.5) { new.header() } else { new.bytes() }).await?;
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
        if self.world.surroundings.chance(0.1) {
            sleep(self.world.surroundings.millis(0..3000)).await;
        }
    }

    /// `fsync` covers all that the mount has published.
    async fn sync(&self, file: &File<'_>) -> Result<(), Errno> {
        file.sync().await?;
        self.world.reassess(|author| author == self.user, Assurance::after_sync);
        Ok(())
    }

    async fn move_shared(&self) -> Result<(), Errno> {
        let number = self.world.surroundings.below(SHARED_FILES);
        let [one, other] = SHARED_DIRECTORIES.map(|directory| format!("{directory}/{number}"));
        match self.mount.rename(&one, &other, Onto::Nothing).await {
            Err(Errno::NOENT) => self.mount.rename(&other, &one, Onto::Nothing).await,
            moved => moved,
        }
    }

    async fn save(&self) -> Result<(), Errno> {
        let (path, version) = (self.some_path_of(self.user), self.world.new_version(None));
        let draft = format!("{}/{}.draft", home(self.user), version.number);
        let file = self.mount.create(&draft).await?;
        file.write(0, version.bytes()).await?;
        if self.world.surroundings.chance(0.4) {
            self.sync(&file).await?;
        }
        file.close().await?;
        self.world.trace.event(format_args!("{:?}: saves {version:?} as {path}", self.user));
        self.world.saves.borrow_mut().begin(&path, Some(version));
        self.mount.rename(&draft, &path, Onto::Anything).await?;
        self.world.saves.borrow_mut().publish(&path);
        Ok(())
    }

    async fn remove(&self) -> Result<(), Errno> {
        let path = self.some_path_of(self.user);
        self.world.trace.event(format_args!("{:?}: removes {path}", self.user));
        self.world.saves.borrow_mut().begin(&path, None);
        self.mount.unlink(&path).await?;
        self.world.saves.borrow_mut().publish(&path);
        Ok(())
    }

    async fn read_saved(&self) -> Result<(), Errno> {
        let path = self.some_path_of(self.world.surroundings.pick(&self.world.users));
        let shown = match self.mount.read(&path).await {
            Ok(bytes) => Some(self.identify(&path, &bytes)?),
            Err(Errno::NOENT) => None,
            Err(errno) => return Err(errno),
        };
        self.world.saves.borrow_mut().check_read(self.user, &path, shown, &self.world.trace);
        Ok(())
    }
}
