//! The mediator's reads, one replica at a time.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::Rc,
    time::Duration,
};

use pawl_actors::protocol::{
    client::Client,
    consistency::Consistency,
    freshness::Survey,
    reading::{Read, Reading, Wanted},
    recollection::{Occasion, Since},
    session::{Purpose, Session},
    view::Verdict,
};
use pawl_storage::{
    model::{Author, Name, NodeId, SectionId, Vector},
    replica::{Ledger, Query},
};

use super::{
    Bug, check,
    history::Knowledge,
    node::Node,
    workload::{FIXING, SETTLED, SHARED},
};

/// One entity's terms for one access.
pub struct Access {
    pub author: Author,
    pub consistency: Consistency,
    /// The only replica to use.
    pub replica: Option<NodeId>,
    /// Whether it is content with what its entity recalls, as a mount is.
    pub recalls: bool,
    /// Whether it has gone beyond what its node holds, or across sections.
    pub has_strayed: Cell<bool>,
    /// The session that it has brought along, in place of its entity's view.
    pub session: Option<RefCell<Session>>,
}

impl Access {
    /// The default terms.
    pub fn of(node: &Node, entity: &str) -> Self {
        let author = Author { node: node.machine().name.clone(), entity: entity.parse().unwrap() };
        Self {
            author,
            consistency: Consistency::View,
            replica: None,
            recalls: false,
            has_strayed: Cell::new(false),
            session: None,
        }
    }
}

impl Node {
    pub fn candidates(&self, access: &Access, section: SectionId, purpose: Purpose) -> Vec<NodeId> {
        let mut order =
            access.replica.map_or_else(|| self.selector.borrow().order(), |only| vec![only]);
        let roster = self.machine().roster.borrow();
        order.retain(|&it| {
            if purpose == Purpose::Write {
                roster.takes(it, self.id(), section)
            } else {
                roster.of(it).interest.has(section)
            }
        });
        if self.world.has_bug(Bug::PreferRemote) {
            order.reverse();
        }
        order
    }

    /// Reads in the section that `wanted` leads into.
    pub async fn read(
        self: &Rc<Self>,
        access: &Access,
        mut wanted: Wanted,
        horizon: Option<&Name>,
    ) -> Option<(NodeId, Reading, Ledger)> {
        loop {
            self.sections
                .borrow()
                .direct(&mut wanted)
                .inspect_err(|_| access.has_strayed.set(true))
                .ok()?;
            if !self.portion().interest.has(wanted.section()) {
                access.has_strayed.set(true);
            }
            let found = self.read_section(access, wanted.clone(), horizon).await?;
            if !self.sections.borrow_mut().follow(&mut wanted, &found.1.answers) {
                return Some(found);
            }
            self.world.reach("section point followed");
        }
    }

    /// What all holders of `section` had by the time `before`.
    async fn sound(self: &Rc<Self>, section: SectionId, before: Duration) -> Option<Vector> {
        let holders = BTreeSet::from_iter(
            self.machine()
                .roster
                .borrow()
                .holders(section)
                .filter(|_| !self.world.has_bug(Bug::SkipSoundings)),
        );
        let known = || self.freshness.borrow().since(section, &holders, before, before);
        for replica in &holders - &known().into_keys().collect() {
            let (sent, survey) = (
                self.world.now(),
                Survey {
                    section,
                    within: Duration::ZERO,
                    wanted: BTreeSet::new(),
                    asked: BTreeSet::new(),
                },
            );
            let (findings, _) = self.call(replica, survey).await.ok()?;
            self.freshness.borrow_mut().take(section, sent, findings);
        }
        Some(known().values().map(|(_, frontier)| frontier).sum())
    }

    /// Reads from the first replica that is consistent, and has the checkers look at the result.
    async fn read_section(
        self: &Rc<Self>,
        access: &Access,
        wanted: Wanted,
        horizon: Option<&Name>,
    ) -> Option<(NodeId, Reading, Ledger)> {
        let (world, entity) = (&self.world, &access.author.entity);
        let before = world.history.borrow().knowledge(&access.author);
        let purpose = horizon.map_or(Purpose::Read, |_| Purpose::Write);
        let is_recorded = access.consistency != Consistency::Eventual || purpose == Purpose::Write;
        if is_recorded && !world.has_bug(Bug::SkipCoordinator) {
            self.coordinate(access).await?;
        }
        if let Some((replica, reading, ledger)) = self.recall(access, &wanted, horizon) {
            if access.consistency != Consistency::Eventual {
                self.observe((access, purpose), &before, (&wanted, &reading), &ledger);
            }
            return Some((replica, reading, ledger));
        }
        let (section, mut fresh, mut bound) = (wanted.section(), Vector::default(), None);
        if let Consistency::Bounded(length) = access.consistency {
            fresh = self.sound(section, *bound.insert(world.now().saturating_sub(length))).await?;
        }
        for replica in self.candidates(access, section, purpose) {
            for retry in [false, true] {
                let mut question =
                    self.client.borrow().question((entity, access.consistency), purpose);
                question.require(&fresh);
                let carried = access.session.as_ref().map(|session| session.borrow().frontier());
                let (asked, horizon) = (
                    carried.unwrap_or_else(|| question.asked.clone()),
                    horizon.filter(|_| replica != self.id()).cloned(),
                );
                let occasion = access.recalls.then(|| Occasion {
                    replica,
                    time: world.now(),
                    horizon: horizon.clone(),
                    speculative: false,
                });
                let Ok((mut reading, ledger)) =
                    self.call(replica, Read { wanted: wanted.clone(), asked, horizon }).await
                else {
                    self.selector.borrow_mut().note(replica, false);
                    break;
                };
                assert!(wanted.is_answered_by(&reading));
                if replica != self.id() && entity.as_str() == SETTLED {
                    self.machine().seen.borrow_mut().join(&ledger.frontier().within(section));
                }
                let admit = |client: &mut Client| {
                    client.admit(
                        (entity, access.consistency),
                        (replica, occasion),
                        (&question, &wanted),
                        &mut reading,
                    )
                };
                let verdict = match &access.session {
                    None => self.change_client(admit).ok()?,
                    Some(session)
                        if session.borrow_mut().admit_carried(
                            (access.consistency, purpose),
                            &fresh,
                            &reading,
                        ) =>
                    {
                        Verdict::Consistent
                    }
                    Some(_) => Verdict::Stale(None),
                };
                world.trace(|| {
                    let (Access { author, consistency, .. }, route) = (access, wanted.route());
                    let witness = &reading.witness;
                    format!("{author:?} asks {replica:?} for {route:?} at {consistency:?}: {verdict:?}, {witness:?}")
                });
                if access.consistency == Consistency::Eventual {
                    return Some((replica, reading, ledger));
                }
                if verdict == Verdict::Consistent || world.has_bug(Bug::SkipViewCheck) {
                    self.coordinate(access).await?;
                    self.observe((access, purpose), &before, (&wanted, &reading), &ledger);
                    bound
                        .into_iter()
                        .for_each(|bound| check::staleness::check(self, section, bound, &ledger));
                    if !reading.witness.held.contains(&question.asked.within(section)) {
                        world.reach("stale replica served another file");
                    }
                    return Some((replica, reading, ledger));
                }
                world.log(format_args!("{} refuses {replica:?}: {verdict:?}", self.machine().name));
                world.reach(if verdict == Verdict::Undecided {
                    "view collected during a read"
                } else {
                    "stale replica refused"
                });
                let pending =
                    self.client.borrow().outbox().last_of(entity, section).filter(|_| !retry);
                match pending {
                    Some(last) if self.hand_over(entity, replica, &last).await => {}
                    _ => break,
                }
            }
        }
        None
    }

    fn observe(
        &self,
        (access, purpose): (&Access, Purpose),
        before: &Knowledge,
        shown: (&Wanted, &Reading),
        ledger: &Ledger,
    ) {
        if access.author.entity.as_str() == FIXING {
            return check::same_version::check(self, (access.consistency, purpose), shown.1);
        }
        match access.consistency.guarantees() {
            Some(guarantees) => {
                check::sessions::check(
                    &self.world,
                    (guarantees, purpose),
                    before,
                    (shown.0.section(), ledger),
                );
                self.world.history.borrow_mut().note_session_read(&access.author, shown.1);
            }
            _ => check::never_backwards::check(&self.world, &access.author, before, shown, ledger),
        }
        self.world.history.borrow_mut().note_read(&access.author, shown.1, ledger);
    }

    /// Reads a page that nobody has asked for, as a client of a far replica does.
    pub async fn speculate(self: &Rc<Self>, access: &Access, mut page: Query) -> Option<()> {
        page.route = self.sections.borrow().route(page.route);
        let section = page.route.base.section;
        access.has_strayed.set(access.has_strayed.get() || !self.portion().interest.has(section));
        let (entity, replica) =
            (&access.author.entity, *self.candidates(access, section, Purpose::Read).first()?);
        let (question, wanted) = (
            self.client.borrow().question((entity, access.consistency), Purpose::Read),
            Wanted::Paths(vec![page]),
        );
        let occasion =
            Occasion { replica, time: self.world.now(), horizon: None, speculative: true };
        let read = Read { wanted: wanted.clone(), asked: question.asked.clone(), horizon: None };
        let (mut reading, _) = self.call(replica, read).await.ok()?;
        let terms = (entity, access.consistency);
        self.world.trace(|| format!("{:?} speculates on {wanted:?}, {terms:?}", access.author));
        self.change_client(|client| {
            client.admit(terms, (replica, Some(occasion)), (&question, &wanted), &mut reading)
        })
        .ok()
        .map(drop)
    }

    /// An answer from the recollection, with the ledger of a replica that would have given it.
    fn recall(
        &self,
        access: &Access,
        wanted: &Wanted,
        horizon: Option<&Name>,
    ) -> Option<(NodeId, Reading, Ledger)> {
        let replica = *self
            .candidates(access, wanted.section(), horizon.map_or(Purpose::Read, |_| Purpose::Write))
            .first()
            .filter(|_| access.recalls)?;
        let since = match replica == self.id() {
            true => Since { replica, time: self.revoked.get(), horizon: None },
            false => Since { replica, time: Duration::ZERO, horizon: horizon.cloned() },
        };
        let terms = (&access.author.entity, access.consistency);
        let recalled = self.change_client(|client| client.recall(terms, &since, wanted)).ok()??;
        self.world.reach("access answered from a recollection");
        self.world.trace(|| {
            format!("{:?} recalls {:?} with {:?}", access.author, wanted.route(), recalled.reflects)
        });
        let ledger = check::recollection::check(&self.world, &access.author, wanted, &recalled);
        Some((replica, recalled.reading, ledger))
    }

    /// Exchanges news with the coordinator, for the entity that all nodes share.
    pub async fn coordinate(self: &Rc<Self>, access: &Access) -> Option<()> {
        let (entity, coordinator) = (&access.author.entity, self.world.machines.last()?.id);
        if entity.as_str() != SHARED || coordinator == self.id() {
            return Some(());
        }
        let (share, told) = self.client.borrow().tell(entity);
        let (shared, _) = self.call(coordinator, share).await.ok()?;
        self.world.reach("view shared with a coordinator");
        self.change_client(|client| client.hear(entity, told, shared)).ok()
    }
}
