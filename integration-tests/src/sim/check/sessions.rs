//! The session guarantees. Each says which earlier writes a replica must hold to serve an access.
//! That a write then keeps its place everywhere is left to `causal_cuts`. To have read a write is to have read its causes.

use pawl_actors::protocol::session::{Guarantees, Purpose};
use pawl_storage::{
    model::{Dot, SectionId},
    replica::Ledger,
};

use super::Checker;
use crate::sim::{history::Knowledge, world::World};

pub fn check(
    world: &World,
    (asked, purpose): (Guarantees, Purpose),
    known: &Knowledge,
    (section, ledger): (SectionId, &Ledger),
) {
    let history = world.history.borrow();
    let concerns = |dot| {
        history
            .section(dot)
            .is_some_and(|it| it == section || (purpose == Purpose::Write && ledger.ready.has(it)))
    };
    let (read, written) = (history.past_of(&known.read), &known.written);
    let each: [(_, _, _, &[Dot]); 4] = [
        ("read your writes waived", Purpose::Read, asked.read_your_writes, written),
        ("monotonic reads waived", Purpose::Read, asked.monotonic_reads, &read),
        ("writes follow reads waived", Purpose::Write, asked.writes_follow_reads, &read),
        ("monotonic writes waived", Purpose::Write, asked.monotonic_writes, written),
    ];
    for (waived, _, is_asked, earlier) in each.into_iter().filter(|(_, of, ..)| *of == purpose) {
        match earlier.iter().find(|&&dot| history.lacks(ledger, dot) && concerns(dot)) {
            Some(dot) if is_asked => {
                world.violate(Checker::Sessions, format!("{waived}, for {dot:?}"))
            }
            // Nobody pays for a guarantee that was not asked for.
            Some(_) => world.reach(waived),
            None => {}
        }
    }
}
