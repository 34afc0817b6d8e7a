//! The examples of Terry et al. (1994), by their numbers there. Each goes wrong under the other three
//! guarantees, and right under its own alone.

use pawl::Client;
use pawl_integration_tests::cluster::{Cluster, Http, report, size};

use crate::cluster;

/// A session that moves between two nodes whose replicas are cut off from each other.
struct Story<'a> {
    cluster: &'a Cluster,
    bearer: String,
    level: String,
    view: String,
}

impl Story<'_> {
    fn send(&mut self, node: &str, method: &str, path: &str, body: &str) -> Option<String> {
        let request = format!("{method} /v1/files/data{path}?consistency={}", self.level);
        let mut http = Http::bearing(self.cluster[node].http, &self.bearer);
        let reply = http.send(&request, &[&self.view], body.as_bytes());
        assert!([200, 201, 204, 404].contains(&reply.status), "{request}: {}", reply.text());
        self.view = reply.view();
        (reply.status != 404).then(|| reply.text())
    }

    fn read(&mut self, node: &str, path: &str) -> Option<String> {
        self.send(node, "GET", path, "")
    }

    fn write(&mut self, node: &str, path: &str, text: &str) {
        self.send(node, "PUT", path, text);
    }

    /// What someone without a session sees at b.
    fn on_b(&self, path: &str) -> bool {
        self.cluster["b"].try_get(&format!("{path} --consistency eventual")).code == Some(0)
    }

    /// Whether `text` has replaced every other version of `path`, once the replicas have met.
    fn ends_as(&self, path: &str, text: &str) -> bool {
        self.cluster["a"].resume("b");
        self.cluster["b"].ok("sync data");
        ["a", "b"].iter().all(|node| {
            self.cluster[node].get(path) == text
                && self.cluster[node].ok("conflicts list data").is_empty()
        })
    }
}

/// `goes_right` begins with `files` on both replicas.
fn tell(guarantee: &str, files: &[&str], goes_right: impl Fn(&mut Story<'_>) -> bool) {
    let others =
        Vec::from_iter(["ryw", "mr", "wfr", "mw"].into_iter().filter(|it| *it != guarantee));
    for (level, expected) in [(others.join(","), false), (guarantee.to_owned(), true)] {
        let cluster = cluster("a,b", "a,b");
        files.iter().for_each(|path| cluster["a"].put(path, "old"));
        let bearer = cluster["a"].ok("token create data");
        cluster["a"].sync_and_pause("b");
        let mut story = Story { cluster: &cluster, bearer, level, view: "Pawl-View:".to_owned() };
        assert_eq!(goes_right(&mut story), expected, "under {}", story.level);
    }
}

#[test]
fn example_1_a_new_password_is_accepted() {
    tell("ryw", &["/password"], |story| {
        story.write("a", "/password", "new");
        story.read("b", "/password").unwrap() == "new"
    });
}

#[test]
fn example_2_deleted_mail_stays_deleted() {
    tell("ryw", &["/mail/1", "/mail/2"], |story| {
        story.send("a", "DELETE", "/mail/1", "");
        !story.read("b", "/mail").unwrap().contains("/mail/1")
    });
}

#[test]
fn example_3_a_meeting_does_not_come_and_go() {
    tell("mr", &["/calendar/monday"], |story| {
        story.cluster["a"].put("/calendar/tuesday", "meeting");
        ["a", "b"].iter().all(|node| story.read(node, "/calendar").unwrap().contains("tuesday"))
    });
}

#[test]
fn example_4_a_listed_message_can_be_read() {
    tell("mr", &["/mail/1"], |story| {
        story.cluster["a"].put("/mail/2", "news");
        story.read("a", "/mail").unwrap().contains("/mail/2")
            && story.read("b", "/mail/2").is_some()
    });
}

#[test]
fn example_5_a_correction_applies_to_the_entry_that_was_read() {
    tell("wfr", &["/bibliography/other"], |story| {
        story.cluster["a"].put("/bibliography/entry", "pages 45-35");
        let corrected = story.read("a", "/bibliography/entry").unwrap().replace("35", "53");
        story.write("b", "/bibliography/entry", &corrected);
        story.ends_as("/bibliography/entry", "pages 45-53")
    });
}

#[test]
fn example_6_a_reply_is_not_seen_without_its_article() {
    tell("wfr", &["/board/rules"], |story| {
        story.cluster["a"].put("/board/article", "question");
        story.read("a", "/board/article").unwrap();
        story.write("b", "/board/reply", "answer");
        story.on_b("/board/article") || !story.on_b("/board/reply")
    });
}

#[test]
fn example_7_a_whole_entry_replaces_the_one_that_was_read() {
    tell("wfr", &["/entry"], |story| {
        story.cluster["a"].put("/entry", "title");
        let entry = story.read("a", "/entry").unwrap() + ", pages";
        story.write("b", "/entry", &entry);
        story.ends_as("/entry", "title, pages")
    });
}

#[test]
fn example_8_each_save_replaces_the_one_before() {
    tell("mw", &["/text"], |story| {
        story.write("a", "/text", "version 1");
        story.write("b", "/text", "version 2");
        story.ends_as("/text", "version 2")
    });
}

#[test]
fn example_9_an_application_is_not_seen_without_its_library() {
    tell("mw", &["/source/makefile"], |story| {
        story.write("a", "/source/library", "a new function");
        story.write("b", "/source/application", "calls it");
        story.on_b("/source/library") || !story.on_b("/source/application")
    });
}

#[test]
fn an_entity_can_ask_for_the_guarantees_too() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put_each(&["/one", "/two"], "v1");
    a.sync_and_pause("b");
    a.put("/one", "v2");
    assert_eq!(client.get("/one --replica a --consistency mr"), "v2");
    client.kill_and_restart();
    for level in ["mr", "session"] {
        client
            .try_get(&format!("/two --replica b --wait 0s --consistency {level}"))
            .fails(75, "is older");
    }
    for level in ["view", "ryw,wfr,mw"] {
        assert_eq!(client.get(&format!("/two --replica b --consistency {level}")), "v1");
    }
    client.try_get("/two --consistency ryw,strict").fails(2, "a list from ryw,mr,wfr,mw");
}

#[test]
fn a_program_hands_its_session_to_another_node() {
    let cluster = cluster("a,b", "a,b");
    cluster["a"].pause("b");
    let begin = |node: &str| Client::new(&cluster[node].directory).session("data").unwrap();
    let mut here = begin("a");
    here.put("/d/draft", &b"text"[..]).unwrap();
    here.rename("/d/draft", "/d/f").unwrap();
    assert!(begin("b").read("/d/f").unwrap_err().is_not_found());
    let mut there = begin("b").resume(here.token());
    assert_eq!(there.read("/d/f").unwrap(), b"text");
    let listed = there.list("/d").unwrap();
    assert_eq!((listed.len(), listed[0].name.to_str(), listed[0].size), (1, Some("f"), 4));
    // A reader who has stopped half-way has still seen the file.
    let mut partial_reader = begin("a");
    partial_reader.get("/d/f", &mut [0; 2][..]).unwrap_err();
    assert_eq!(begin("b").resume(partial_reader.token()).read("/d/f").unwrap(), b"text");
    let mut http = Http::bearing(cluster["b"].http, &cluster["a"].ok("token create data"));
    http.get_with("/d/f", &["Pawl-View:", &format!("Cookie: a=b; Pawl-View={}", there.token())])
        .expect(200, "text");

    cluster["a"].kill();
    let mut there = there.wait(Default::default());
    assert!(there.remove("/d/f").unwrap_err().is_temporary());
    let refused = http.get_with("/d/f?wait=0s", &[&format!("Pawl-View: {}", there.token())]);
    assert_eq!(refused.expect(503, "new enough").headers["retry-after"], "1");
    assert!(begin("b").resume("forged").list("/").unwrap_err().to_string().contains("view token"));
}

/// With a replica away nothing becomes stable, so only condensing keeps a reader's token small.
#[test]
fn a_token_stays_small_through_many_files_and_restarts() {
    let (files, restarts) = (size(400, 100_000), size(40, 100));
    let cluster = cluster("a,away", "a,away");
    cluster["away"].stop();
    let a = &cluster["a"];
    let [mut writer, mut reader, mut longest] = [const { String::new() }; 3];
    for restart in 0..restarts {
        let begin = |token: &str| Client::new(&a.directory).session("data").unwrap().resume(token);
        let mut sessions = [begin(&writer), begin(&reader)];
        for path in (0..files / restarts).map(|n| format!("/{restart}/{n}")) {
            sessions[0].put(&path, path.as_bytes()).unwrap();
            assert_eq!(sessions[1].read(&path).unwrap(), path.as_bytes());
            let tokens = sessions.iter().map(|it| it.token());
            longest = tokens.chain([longest]).max_by_key(String::len).unwrap();
        }
        [writer, reader] = sessions.map(|it| it.token());
        a.kill_and_restart();
    }
    report(format_args!(
        "the longest token of {files} files and {restarts} restarts had {} bytes",
        longest.len()
    ));
    assert!(longest.len() < 512);
}
