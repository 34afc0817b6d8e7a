//! The node's certificate for HTTPS: reading it, when it expires, and which names it has.

use std::{path::Path, sync::Arc, time::Duration};

use pawl_storage::model::NodeName;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use tokio_rustls::TlsAcceptor;
use tracing::warn;
use webpki::{EndEntityCert, KeyUsage};

use crate::{
    config::Tls,
    error::{Result, bail, failed},
};

pub struct Certificate {
    pub acceptor: TlsAcceptor,
    /// The node's own certificate, which is the first of the chain.
    leaf: CertificateDer<'static>,
    /// The name under which the operator wants the node listed.
    chosen_name: Option<String>,
}

impl Certificate {
    /// Reads the files that `tls` names. A relative path starts at `directory`.
    pub fn read(tls: &Tls, directory: &Path) -> Result<Self> {
        let (certificate, key) = (&directory.join(&tls.certificate), &directory.join(&tls.key));
        let unreadable =
            |path| move |cause| failed!("cannot read {path:?} as PEM, for [tls]: {cause}");
        let chain: Vec<_> = CertificateDer::pem_file_iter(certificate)
            .and_then(Iterator::collect)
            .map_err(unreadable(certificate))?;
        let leaf = chain.first().cloned().unwrap_or(Vec::new().into());
        let private = PrivateKeyDer::from_pem_file(key).map_err(unreadable(key))?;
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let config = rustls::ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_no_client_auth().with_single_cert(chain, private))
            .map_err(|cause| failed!("cannot use {certificate:?} with {key:?}: {cause}"))?;
        let read = Self { acceptor: Arc::new(config).into(), leaf, chosen_name: tls.name.clone() };
        if let Some(name) = tls.name.as_ref().filter(|name| !read.is_valid_for(name)) {
            bail!(
                "{certificate:?} is not valid for {name:?}; change `tls.name`, or the certificate"
            );
        }
        Ok(read)
    }

    /// Returns when the certificate expires, in seconds since 1970.
    pub fn expires(&self) -> Option<i64> {
        // webpki reveals the date only by refusing an expired certificate, and expiry is the first thing it checks.
        let end_of_time = UnixTime::since_unix_epoch(Duration::MAX);
        let leaf = EndEntityCert::try_from(&self.leaf).ok()?;
        let usage = KeyUsage::server_auth();
        let verified = leaf.verify_for_usage(&[], &[], &[], end_of_time, usage, None, None);
        let Err(webpki::Error::CertExpired { not_after, .. }) = verified else { return None };
        not_after.as_secs().try_into().ok()
    }

    /// The host under which to list `node`, so that a client accepts the certificate. `known` are the hosts that are
    /// known to lead to the node, the best first.
    pub fn host(&self, node: &NodeName, known: &[String]) -> Option<String> {
        if let Some(host) = self.chosen_name.iter().chain(known).find(|it| self.is_valid_for(it)) {
            return Some(host.clone());
        }
        let leaf = EndEntityCert::try_from(&self.leaf).ok()?;
        let names = leaf.valid_dns_names().filter(|name| !name.starts_with('*'));
        // Several nodes may share a certificate that has the name of each.
        let is_own = |name: &str| name.split('.').next() == Some(node.as_str());
        let best = names.min_by_key(|name| (!is_own(name), *name == "localhost"));
        if best.is_none() {
            warn!(
                "the HTTPS certificate has no name under which this node can be listed for Prometheus; set `tls.name`"
            );
        }
        best.map(str::to_owned)
    }

    fn is_valid_for(&self, host: &str) -> bool {
        let Ok(name) = ServerName::try_from(host.trim_matches(['[', ']'])) else { return false };
        let leaf = EndEntityCert::try_from(&self.leaf);
        leaf.is_ok_and(|leaf| leaf.verify_is_valid_for_subject_name(&name).is_ok())
    }
}
