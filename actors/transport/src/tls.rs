//! Endpoints, and the settings of QUIC and TLS.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use aws_lc_rs::hmac;
use pawl_runtime::{Identity, IdentityError, PublicKey};
use quinn::{
    Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, TokioRuntime, TransportConfig,
    VarInt,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
use quinn_proto::HashedConnectionIdGenerator;
use rustix::net::sockopt;
use rustls::{
    RootCertStore, SignatureScheme,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, ServerName},
    server::{ParsedCertificate, WebPkiClientVerifier},
    version::TLS13,
};

use crate::TransportError;

const ALPN: &[u8] = b"pawl";
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const IDLE_MILLIS: u32 = 10_000;
const SOCKET_BUFFER: usize = 4 << 20;
/// After a restart, a thousand peers each need a stateless reset. quinn's default allows 50 a second.
const RESET_INTERVAL: Duration = Duration::from_millis(1);

/// For links with jumbo frames. quinn sends ten datagrams in one call, which may have 64 KiB.
const MAX_DATAGRAM: u16 = 6400;

/// A waiting pull takes one stream for each volume.
const MAX_STREAMS: u32 = 2048;
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 24 << 20;

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn roots(authority: &[u8]) -> Result<Arc<RootCertStore>, IdentityError> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from(authority)).map_err(IdentityError::new)?;
    Ok(Arc::new(roots))
}

fn credentials(identity: &Identity) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
    let key = PrivatePkcs8KeyDer::from(identity.key.to_vec());
    (vec![identity.certificate.0.to_vec().into()], key.into())
}

/// Until a caller has shown itself a member, it gets one stream and a small window.
fn transport() -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_DATAGRAM);
    config
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_MILLIS).into()))
        .mtu_discovery_config(Some(discovery))
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_uni_streams(0u32.into())
        .max_concurrent_bidi_streams(1u32.into())
        .datagram_receive_buffer_size(None)
        .send_window(CONNECTION_WINDOW.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window((64u32 << 10).into());
    Arc::new(config)
}

/// Lifts the limits of a connection to those for members.
pub(crate) fn trust(connection: &Connection) {
    connection.set_max_concurrent_bi_streams(MAX_STREAMS.into());
    connection.set_receive_window(CONNECTION_WINDOW.into());
}

/// Dials nodes certified by `authority`, as `identity` if it has one.
pub(crate) fn client_config(
    authority: &[u8],
    identity: Option<&Identity>,
) -> Result<quinn::ClientConfig, IdentityError> {
    let builder = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(IdentityError::new)?
        .with_root_certificates(roots(authority)?);
    let mut tls = match identity.map(credentials) {
        Some((chain, key)) => {
            builder.with_client_auth_cert(chain, key).map_err(IdentityError::new)?
        }
        None => builder.with_no_client_auth(),
    };
    tls.alpn_protocols = vec![ALPN.to_vec()];
    // A resumed session would go by the certificate of an earlier one.
    tls.resumption = rustls::client::Resumption::disabled();
    let tls = QuicClientConfig::try_from(tls).map_err(IdentityError::new)?;
    let mut config = quinn::ClientConfig::new(Arc::new(tls));
    config.transport_config(transport());
    Ok(config)
}

/// Binds an endpoint at `address` that dials with [`client_config`].
pub(crate) fn endpoint(
    address: SocketAddr,
    authority: &[u8],
    identity: Option<&Identity>,
) -> Result<Endpoint, TransportError> {
    let bind = || {
        let socket = UdpSocket::bind(address)?;
        // Only a process with CAP_NET_ADMIN may exceed `rmem_max` and `wmem_max`, which are usually
        // 208 KiB. For any other, the kernel silently caps the sizes at those.
        sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER))?;
        sockopt::set_socket_send_buffer_size_force(&socket, SOCKET_BUFFER)
            .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER))?;
        let mut config = identity.map(restart_stable_config).unwrap_or_default();
        config.max_udp_payload_size(MAX_DATAGRAM).map_err(std::io::Error::other)?;
        Endpoint::new(config, None, socket, Arc::new(TokioRuntime))
    };
    let mut endpoint = bind().map_err(|cause| TransportError::Bind { address, cause })?;
    endpoint.set_default_client_config(client_config(authority, identity)?);
    Ok(endpoint)
}

/// Settings with the same keys at each start of a node. With them, a node that has been killed and started
/// again answers a packet of an old connection with a stateless reset (RFC 9000, section 10.3), and the
/// peer dials again at once.
fn restart_stable_config(identity: &Identity) -> EndpointConfig {
    let reset_key = blake3::derive_key("pawl 2026 QUIC stateless reset key", &identity.key);
    let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &reset_key)));
    // quinn sends no reset for a connection id that it does not recognise as its own.
    let id_key = blake3::derive_key("pawl 2026 QUIC connection id key", &identity.key);
    let id_key = u64::from_le_bytes(std::array::from_fn(|index| id_key[index]));
    config
        .cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)))
        .min_reset_interval(RESET_INTERVAL);
    config
}

/// Waits a moment for a dropped endpoint to let go of `address`, which it does on a task of its own.
pub async fn released(address: SocketAddr) {
    let free = async {
        while UdpSocket::bind(address).is_err() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(2), free).await.ok();
}

/// An endpoint at `address` that shows the certificate of `identity`, and dials the nodes of
/// the cluster that `trusted` belongs to.
pub fn client_endpoint(
    address: SocketAddr,
    trusted: &Identity,
    identity: &Identity,
) -> Result<Endpoint, TransportError> {
    endpoint(address, &trusted.authority, Some(identity))
}

/// Accepts members, and callers without a certificate, who may have an invite.
pub(crate) fn server_config(identity: &Identity) -> Result<quinn::ServerConfig, IdentityError> {
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots(&identity.authority)?, provider())
            .allow_unauthenticated()
            .build()
            .map_err(IdentityError::new)?;
    let (chain, key) = credentials(identity);
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .and_then(|tls| tls.with_client_cert_verifier(verifier).with_single_cert(chain, key))
        .map_err(IdentityError::new)?;
    tls.alpn_protocols = vec![ALPN.to_vec()];
    let tls = QuicServerConfig::try_from(tls).map_err(IdentityError::new)?;
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(transport());
    Ok(config)
}

/// Whether the other side has shown a certificate with `name`. TLS has checked who signed it.
pub(crate) fn is_certified(connection: &Connection, name: &str) -> bool {
    let check = || {
        let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'_>>>().ok()?;
        let certificate = ParsedCertificate::try_from(chain.first()?).ok()?;
        let name = ServerName::try_from(name).ok()?;
        rustls::client::verify_server_name(&certificate, &name).ok()
    };
    check().is_some()
}

/// Bytes that only the two ends of `connection` know.
pub(crate) fn challenge(connection: &Connection) -> Result<[u8; 32], TransportError> {
    let mut bytes = [0; 32];
    connection
        .export_keying_material(&mut bytes, b"EXPORTER-pawl-application", &[])
        .map_err(|_| TransportError::tls("the connection has no keys"))?;
    Ok(bytes)
}

/// Whether `signature` is a valid signature of `message` by `key`.
pub(crate) fn is_signed(message: &[u8], key: &PublicKey, signature: &[u8]) -> bool {
    let schemes = provider().signature_verification_algorithms.mapping.iter();
    schemes
        .filter(|(scheme, _)| *scheme == SignatureScheme::ED25519)
        .flat_map(|(_, algorithms)| *algorithms)
        .any(|algorithm| algorithm.verify_signature(&key.0, message, signature).is_ok())
}
