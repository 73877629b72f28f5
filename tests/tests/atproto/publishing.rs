//! `vin` and the library on the reference PDS. It is slow to start, so one test takes it through every step.

use std::time::Duration;

use serde_json::{Value, json};
use vin_atproto::{
    AtUri, Curve, Login, Publisher, Session, Signed, Signer, SigningKey, verify_inclusion,
};
use vin_tests::node::post_request;
use vin_tests::pds::{Account, Pds};
use vin_tests::upstream::Upstream;

use crate::{User, note, score};

struct World {
    pds: Pds,
    author: Account,
    witness: Account,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the PDS rig"]
async fn records_are_published_verified_endorsed_and_withdrawn() {
    let pds = Pds::start().await;
    let mut world = World {
        author: pds.account("score-author").await,
        witness: pds.account("second-witness").await,
        pds,
    };
    world.a_score_is_published_once_and_a_copy_fails().await;
    world.an_endorsement_counts_until_it_is_withdrawn().await;
    world.a_post_leads_to_its_receipt_which_holds_no_prompt().await;
    world.any_record_can_be_signed_stored_and_attested();
    world.every_key_of_a_deep_tree_is_proved().await;
    world.a_login_outlives_both_its_tokens().await;
    world.a_pds_that_is_down_is_an_error_and_not_a_verdict().await;
}

impl World {
    fn users(&self) -> [User; 3] {
        [
            User::of(&self.pds, &self.author),
            User::of(&self.pds, &self.witness),
            User::reading(&self.pds),
        ]
    }

    fn publisher(&self, account: &Account) -> Publisher {
        let mut login =
            Login::new(self.pds.url.parse().unwrap(), &account.handle, account.password.clone());
        login.timeout = Duration::from_secs(120);
        Publisher::new(Session::new(login).unwrap(), self.pds.network())
    }

    async fn revision(&self, uri: &AtUri) -> String {
        let network = self.pds.network();
        let owner = network.resolve(uri.did()).await.unwrap();
        verify_inclusion(&network.get_repository_proof(uri, &owner).await.unwrap(), uri, &owner)
            .unwrap()
            .revision
    }

    async fn a_score_is_published_once_and_a_copy_fails(&self) {
        let ([author, witness, reader], score) = (self.users(), score("r1"));
        author.write("score.json", &score);
        let uri: AtUri = author.output("publish score.json").parse().unwrap();
        let revision = self.revision(&uri).await;
        assert_eq!(author.output("publish score.json"), uri.to_string());
        assert_eq!(self.revision(&uri).await, revision);

        let verdict = reader.verdict(&format!(
            "{uri} --node-key {}",
            score["orchestrator_pubkey"].as_str().unwrap()
        ));
        assert!(
            verdict["checks"].as_object().unwrap().values().all(|check| check == "pass"),
            "{verdict}"
        );
        assert_eq!(verdict["signed"], score);
        assert_eq!(reader.reason(&format!("{uri} --at 9999999999")), "expired");
        User::new().with("PLC_URL", &self.pds.plc_url).fails(
            &format!("atproto verify {uri}"),
            2,
            "--allow-private-network",
        );

        let record = self.pds.network().fetch(&uri).await.unwrap().value;
        let copy =
            self.witness.put(uri.collection().as_str(), uri.rkey().as_str(), &record).await.uri;
        let verdict = reader.verdict(&copy.to_string());
        assert_eq!(
            [&verdict["checks"]["repository"], &verdict["checks"]["signatures.0"]],
            ["pass", "fail"]
        );
        witness.write("copy.json", &record);
        witness.fails("atproto put copy.json", 2, "sign the record again");
        witness.write("score.json", &score);
        assert_eq!(witness.output("publish score.json"), copy.to_string());
        assert_eq!(reader.reason(&copy.to_string()), "valid");
        self.witness.delete(&copy).await;
        assert_eq!(reader.reason(&copy.to_string()), "not_in_repository");

        author.fails(
            &format!("publish score.json --attestation-key-id {}#atproto", uri.did()),
            2,
            "not this key",
        );
        author.with("PDS_PASSWORD", "wrong").fails(
            "publish score.json",
            2,
            "Invalid identifier or password",
        );
    }

    async fn an_endorsement_counts_until_it_is_withdrawn(&self) {
        let ([author, witness, reader], audited) = (self.users(), score("r2"));
        author.write("score.json", &audited);
        let (uri, did) = (
            author.output("publish score.json --lexicon-authority org.example.swarm"),
            &self.witness.did,
        );
        let demanded = format!("{uri} --endorser {did}");
        assert_eq!(reader.reason(&demanded), "proof_missing");

        let (endorser, subject) = (self.publisher(&self.witness), uri.parse().unwrap());
        assert!(endorser.endorse(&subject, &Signed::Score(score("another"))).await.is_err());
        let proof = endorser.endorse(&subject, &Signed::Score(audited)).await.unwrap().uri;
        assert_eq!(reader.verdict(&demanded)["checks"]["attestors"], "pass");
        assert_eq!(reader.verdict(&proof.to_string())["uri"], uri);

        witness.fails(
            &format!("atproto attach {uri} {did}"),
            2,
            "not in the repository of this account",
        );
        author.output(&format!("atproto attach {uri} {did}"));
        author.output("publish score.json --lexicon-authority org.example.swarm");
        assert_eq!(
            reader.verdict(&format!("{uri} --save saved.json"))["signatures"][1]["attached"],
            true
        );
        self.a_files_own_documents_pass_nothing_until_pinned(&reader);
        reader.output("atproto lexicons lexicons --lexicon-authority org.example.swarm");
        assert_eq!(reader.second_opinion("saved.json", true).await, [true; 2]);

        witness.output(&format!("atproto withdraw {uri}"));
        let verdict = reader.verdict(&uri);
        assert_eq!(
            [&verdict["checks"]["signatures.0"], &verdict["reason"]],
            ["pass", "proof_missing"]
        );
        assert_eq!(reader.reason(&proof.to_string()), "not_in_repository");
        author.output(&format!("atproto detach {uri} {did}"));
        assert_eq!([reader.reason(&uri), reader.reason(&demanded)], ["valid", "proof_missing"]);
    }

    fn a_files_own_documents_pass_nothing_until_pinned(&self, reader: &User) {
        let (author, witness) = (self.author.did.as_str(), self.witness.did.as_str());
        let verdict = reader.verdict("saved.json");
        assert_eq!(
            [&verdict["checks"]["repository"], &verdict["checks"]["attestors"]],
            ["not_checked"; 2]
        );
        assert_eq!(verdict["valid"], true);

        let mut documents = reader.read("saved.json")["did_documents"].take();
        reader.write("author.json", &documents[author]);
        reader.write("witness.json", &documents[witness]);
        documents[author]["id"] = witness.into();
        reader.write("rekeyed.json", &documents[author]);
        let demands = format!(
            "saved.json --endorser {witness} --require repository --did-document author.json"
        );
        assert_eq!(reader.reason(&demands), "not_checked");
        assert_eq!(reader.reason(&format!("{demands} --did-document witness.json")), "valid");
        assert_eq!(
            reader.reason(&format!("{demands} --did-document rekeyed.json")),
            "proof_missing"
        );
    }

    async fn a_post_leads_to_its_receipt_which_holds_no_prompt(&self) {
        let ([author, _, reader], upstream) = (self.users(), Upstream::start());
        let node = upstream.node().start();
        let mut bundle = node.bundle(&post_request("confidential topic")).await;
        bundle["receipt"]["unsigned_extra"] = "confidential".into();
        author.write("bundle.json", &bundle);
        let (uri, post) =
            (author.output("publish bundle.json"), bundle["output"]["text"].as_str().unwrap());

        reader.write("post.txt", format!("{post}\n"));
        reader.write("edited.txt", format!("Not: {post}"));
        let search = format!("{} --at issued --node-key {} --text", self.author.did, node.key);
        let verdict = reader.verdict(&format!("{search} post.txt --save saved.json"));
        assert_eq!(
            [&verdict["valid"], &verdict["uri"], &verdict["checks"]["text"]],
            [&json!(true), &json!(uri), &json!("pass")]
        );
        assert_eq!(reader.reason(&format!("{search} edited.txt")), "output_hash_mismatch");
        assert!(!reader.read("saved.json")["record"].to_string().contains("confidential"));
        reader.output("atproto lexicons lexicons");
        assert_eq!(reader.second_opinion("saved.json", true).await, [true]);
    }

    fn any_record_can_be_signed_stored_and_attested(&self) {
        let [author, witness, reader] = self.users();
        author.write("note.json", note());
        author.output(&format!(
            "atproto sign note.json --repository {} --out signed.json",
            self.author.did
        ));
        let uri = author.output("atproto put signed.json --rkey tide");
        author.fails("atproto put note.json --rkey tide", 2, "--replace");
        witness.write("signed.json", author.read("signed.json"));
        witness.fails("atproto put signed.json", 2, "is bound to");

        let attested: Value =
            witness.vin(&format!("atproto attest {uri} --field role=witness")).ok().json();
        let proof = attested["record"]["signatures"][1]["uri"].as_str().unwrap();
        author.output(&format!("atproto attach {uri} {proof}"));
        assert_eq!(reader.verdict(&uri)["checks"]["signatures.1"], "pass");
        author.write("other.json", json!({"$type": "com.example.note"}));
        author.fails(
            &format!("atproto attach {} {proof}", author.output("atproto put other.json")),
            2,
            "does not attest",
        );
        witness.output(&format!("atproto withdraw {proof}"));
        assert_eq!(reader.reason(&uri), "proof_missing");
    }

    async fn every_key_of_a_deep_tree_is_proved(&self) {
        let mut records = Vec::new();
        for number in 0..24 {
            records.push(
                self.witness
                    .put(
                        "com.example.leaf",
                        &number.to_string(),
                        &json!({"$type": "com.example.leaf", "n": number}),
                    )
                    .await,
            );
        }
        let network = self.pds.network();
        for record in &records {
            assert_eq!(&network.fetch(&record.uri).await.unwrap(), record);
            let absent = network.fetch(&format!("{}x", record.uri).parse().unwrap()).await;
            assert!(matches!(absent, Err(vin_atproto::Error::NotFound(_))), "{absent:?}");
        }
        let owner = network.resolve(&self.witness.did).await.unwrap();
        assert_eq!(
            network
                .list_records(&owner, records[0].uri.collection(), None)
                .await
                .unwrap()
                .records
                .len(),
            24
        );
    }

    async fn a_login_outlives_both_its_tokens(&mut self) {
        let publisher = self.publisher(&self.author);
        let signer = Signer::new(SigningKey::from_bytes(Curve::K256, &[7; 32]).unwrap());
        for days in [0, 1, 100] {
            self.pds.advance_clock(Duration::from_secs(days * 86_400)).await;
            let record = publisher
                .publish(&Signed::Score(score(&format!("day{days}"))), &signer)
                .await
                .unwrap();
            assert!(self.pds.network().gather(&record.uri, &[]).await.unwrap().verify().is_valid());
            assert_eq!(self.author.is_logged_in().await, days == 0);
        }
    }

    async fn a_pds_that_is_down_is_an_error_and_not_a_verdict(&mut self) {
        let [author, _, reader] = self.users();
        author.write("score.json", score("r3"));
        let uri = author.output("publish score.json");
        self.pds.stop().await;
        author.fails("publish score.json", 2, "safe to run this again");
        reader.fails(&format!("atproto verify {uri}"), 2, "could not connect");
    }
}
